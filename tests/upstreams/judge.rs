//! What a client has to achieve in each kind of world.

use std::ops::Range;

use crate::{
    run::{Call, Run},
    world::{Behaviour, Kind, World},
};

const MAX_LOST: f64 = 0.01;

/// A first attempt has waited if it is sent this many seconds after its call began.
const NOTICEABLE_WAIT: f64 = 0.05;

/// Once a client has had time to notice an outage, it may send this many requests a second.
const FEW_REQUESTS: f64 = 2.5;

pub struct Score {
    /// The share of the calls that failed although they could have succeeded.
    pub lost: f64,
    pub requests_per_call: f64,
    /// Why the world is not passed.
    pub faults: Vec<String>,
}

fn share<'a>(calls: impl Iterator<Item = &'a Call> + Clone, counts: impl Fn(&Call) -> bool) -> f64 {
    calls.clone().filter(|call| counts(call)).count() as f64 / calls.count().max(1) as f64
}

impl Score {
    pub fn of(world: &World, run: &Run) -> Self {
        let is_doomed = |call: &Call| {
            call.info.has_odd_route && !matches!(world.behaviour, Behaviour::SlowRoute { .. })
        };
        let good_calls = run.calls.iter().filter(|call| !is_doomed(call));
        let mut score = Self {
            lost: share(good_calls.clone(), |call| !call.has_succeeded),
            requests_per_call: run.requests.len() as f64 / run.calls.len() as f64,
            faults: Vec::new(),
        };
        if matches!(world.kind(), Kind::Healthy | Kind::Limited | Kind::Restart) {
            score.require(score.lost < MAX_LOST, "loses calls".into());
        }
        match world.kind() {
            Kind::Healthy => score.check_waits(good_calls, run),
            Kind::Limited => score.check_efficiency(world, run),
            Kind::Restart => {}
            Kind::Outage => score.check_outage(world, run),
            Kind::Overload => score.check_goodput(world, run),
        }
        score
    }

    pub fn passes(&self) -> bool {
        self.faults.is_empty()
    }

    fn require(&mut self, condition: bool, fault: String) {
        if !condition {
            self.faults.push(fault);
        }
    }

    fn check_waits<'a>(&mut self, good_calls: impl Iterator<Item = &'a Call> + Clone, run: &Run) {
        let mut first_sent = vec![f64::INFINITY; run.calls.len()];
        for &(at, number) in run.requests.iter().rev() {
            first_sent[number] = at;
        }
        let waited =
            share(good_calls, |call| first_sent[call.info.number] - call.began > NOTICEABLE_WAIT);
        self.require(waited < 0.01, format!("{:.1}% wait", 100.0 * waited));
    }

    fn check_efficiency(&mut self, world: &World, run: &Run) {
        self.require(self.requests_per_call < 2.0, "too many requests".into());
        let least = world.calls as f64 / world.demand().min(world.capacity()) + world.latency;
        let took = run.calls.iter().map(|call| call.ended).fold(0.0, f64::max) / least;
        self.require(took <= 1.5, format!("takes {took:.2} times the least"));
    }

    fn check_outage(&mut self, world: &World, run: &Run) {
        // A stall shows only through timeouts of 10 s, and leaves a backlog.
        let is_stall = matches!(world.behaviour, Behaviour::Stall { .. });
        let (to_notice, to_recover) = if is_stall { (25.0, 60.0) } else { (15.0, 10.0) };
        let Range { start, end } = world.trouble();

        let noticed = start + to_notice..end;
        let sent = run.requests.iter().filter(|(at, _)| noticed.contains(at)).count();
        let allowed = FEW_REQUESTS * (noticed.end - noticed.start).max(1.0);
        self.require(sent as f64 <= allowed, format!("{sent} requests in the outage"));

        let back_by = end + to_recover;
        let is_back =
            run.calls.iter().any(|call| call.has_succeeded && (end..back_by).contains(&call.ended));
        let later = run.calls.iter().filter(|call| call.began >= back_by);
        let lost_later = share(later, |call| !call.has_succeeded);
        self.require(
            is_back && lost_later < MAX_LOST,
            format!("not back: {:.1}% lost", 100.0 * lost_later),
        );
    }

    /// It is judged on the last two thirds of the load.
    fn check_goodput(&mut self, world: &World, run: &Run) {
        let end = run.calls.iter().map(|call| call.began).fold(0.0, f64::max);
        let span = end / 3.0..end;
        let of_capacity =
            |count: usize| count as f64 / (world.capacity() * (span.end - span.start));
        let served =
            run.calls.iter().filter(|call| call.has_succeeded && span.contains(&call.ended));
        let used = of_capacity(served.count());
        let sent = of_capacity(run.requests.iter().filter(|(at, _)| span.contains(at)).count());
        self.require(used >= 0.7, format!("uses {:.0}%", 100.0 * used));
        self.require(sent <= 2.0, format!("sends {sent:.1} times the capacity"));
    }
}
