//! Many processes at some distance from Redis, whose callers never rest.

use std::{env, time::Duration};

use crate::{
    proxy::Proxy,
    replica::{Plan, Replica, Starts},
    server::Redis,
    support::{assert_within, ms},
};

/// The seconds over which a share of the quota is measured.
const MEASURED: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
struct World {
    processes: u32,
    round_trip: Duration,
    rate: u32,
    burst: Option<u32>,
    /// Every process changes to this rate halfway.
    later_rate: Option<u32>,
    /// Each call takes 5 tokens, and one call of another shared limit, which is twice as loose.
    is_joined: bool,
}

impl World {
    const PLAIN: Self = Self {
        processes: 30,
        round_trip: Duration::ZERO,
        rate: 1000,
        burst: None,
        later_rate: None,
        is_joined: false,
    };

    /// Each end of a range is drawn one time in five.
    fn draw(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut fraction = || (random.f64() * 5.0 / 3.0 - 1.0 / 3.0).clamp(0.0, 1.0);
        let rate_at = |fraction: f64| 10_f64.powf(1.0 + 3.0 * fraction).round() as u32;
        let processes = 1 + (29.0 * fraction()) as u32;
        let round_trip = ms((100.0 * fraction()) as u64);
        let rate = rate_at(fraction());
        let later_rate = rate_at(fraction());
        Self {
            processes,
            round_trip,
            rate,
            burst: (random.u8(..3) == 0).then_some(rate.min(later_rate).div_ceil(5)),
            later_rate: random.bool().then_some(later_rate),
            is_joined: false,
        }
    }

    /// Checks the bound and the share of the quota, and returns each process's calls.
    fn check(self) -> Vec<Starts> {
        let redis = Redis::start();
        let proxy = (!self.round_trip.is_zero()).then(|| Proxy::to(&redis, self.round_trip));
        let url = proxy.as_ref().map_or(redis.url(), Proxy::url);
        // The processes have to start and connect, and their leases to grow.
        let warm_up = 0.5 + f64::from(self.processes) / 30.0 + 15.0 * self.round_trip.as_secs_f64();
        let change = warm_up + MEASURED;
        let end = if self.later_rate.is_some() { 2.0 * change } else { change };
        let cost = if self.is_joined { 5 } else { 1 };
        let plan = Plan {
            burst: self.burst,
            later_rate: self.later_rate.map(|rate| (change, rate)),
            cost,
            and: self.is_joined.then_some(2 * self.rate),
            ..Plan::new(url, self.rate * cost, end)
        };
        let replicas = Vec::from_iter((0..self.processes).map(|_| plan.start()));
        let (each, logs): (Vec<_>, String) = replicas.into_iter().map(Replica::finish).unzip();
        assert_eq!(logs, "", "{self:?}");

        let all = Starts::of_all(&each);
        // The proxy rounds the delay of each direction up.
        let round_trip = self.round_trip + if proxy.is_some() { ms(3) } else { ms(0) };
        let highest = self.rate.max(self.later_rate.unwrap_or(0));
        println!("{self:?}");
        all.assert_bound(highest.into(), self.burst, round_trip);
        let check_part = |start: f64, settled: f64, rate: u32| {
            let share = all.rate(start + warm_up..start + change) / f64::from(rate);
            let part = all.during(start + settled..start + change);
            let used = part.assert_bound(rate.into(), self.burst, round_trip);
            println!("  {rate} a second: {share:.3} of the quota, {used:.2} of the bound");
            assert_within(share, 0.9..=1.1);
        };
        check_part(0.0, 0.0, self.rate);
        if let Some(rate) = self.later_rate {
            // Leases of the old rate may still be under way.
            check_part(change, 0.2 + 4.0 * round_trip.as_secs_f64(), rate);
        }
        each
    }
}

/// `WORLDS=100..150` draws those seeds.
#[test]
#[ignore = "needs redis-server"]
fn in_drawn_worlds_the_bound_holds_and_nine_tenths_of_the_quota_are_used() {
    let seeds = env::var("WORLDS").unwrap_or("0..10".to_owned());
    let (first, end) = seeds.split_once("..").expect("WORLDS is a range of seeds");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        World::draw(seed).check();
    }
}

#[test]
#[ignore = "needs redis-server"]
fn thirty_processes_use_nine_tenths_of_1000_a_second_and_share_them_evenly() {
    for (millis, is_joined) in [(1, false), (20, false), (20, true)] {
        let each = World { round_trip: ms(millis), is_joined, ..World::PLAIN }.check();
        for starts in each {
            assert_within(starts.rate(2.0..5.5) / (1000.0 / 30.0), 0.6..=1.4);
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn processes_that_are_far_from_redis_do_not_starve_those_that_are_near_nor_the_reverse() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis, ms(100));
    let near = Plan::new(redis.url(), 1000, 6.0);
    let far = Plan { url: proxy.url(), ..near.clone() };
    let replicas = Vec::from_iter([&near, &far].repeat(4).into_iter().map(Plan::start));
    let each = Vec::from_iter(replicas.into_iter().map(|replica| replica.finish().0));
    let all = Starts::of_all(&each);
    assert_within(all.rate(2.0..6.0), 900.0..=1060.0);
    all.assert_bound(1000.0, None, ms(103));
    each.iter().for_each(|starts| assert_within(starts.rate(2.0..6.0), 30.0..=250.0));
}

#[test]
#[ignore = "needs redis-server"]
fn ten_runtimes_that_block_for_100_ms_get_as_much_as_ten_local_limits_of_a_tenth() {
    // Between two blocks, a runtime is free for next to no time, or for as long again.
    for (free, burst) in [(ms(0), None), (ms(100), None), (ms(0), Some(100))] {
        let redis = Redis::start();
        let blocks = Some((ms(100), free));
        let shared = Plan { blocks, burst, ..Plan::new(redis.url(), 1000, 5.0) };
        let tenth = burst.map(|burst| burst / 10);
        let local = Plan { url: String::new(), rate: 100, burst: tenth, ..shared.clone() };
        let replicas = [shared, local].map(|plan| [(); 10].map(|()| plan.start()));
        let [shared, local] = replicas.map(|replicas| {
            Starts::of_all(&replicas.map(|replica| replica.finish().0)).rate(1.5..5.0)
        });
        println!("free for {free:?}, burst {burst:?}: {shared:.0} shared, {local:.0} local");
        assert!(shared >= 0.9 * local, "{shared} against {local}");
    }
}
