//! Whether the adaptive limit did right by a world.

use crate::{
    server::Answer,
    world::{Kind, World},
};

/// An overloaded world is judged from here on.
const SETTLED: f64 = 300.0;

/// What became of one call.
#[derive(Clone, Copy)]
pub struct Call {
    pub came: f64,
    pub took: f64,
    pub end: End,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Answered(Answer),
    TimedOut,
    /// The client did not send it.
    Shed,
    CircuitOpen,
}

impl Call {
    /// The server did its work in time.
    fn was_served(&self) -> bool {
        matches!(self.end, End::Answered(Answer::Value | Answer::StrayError))
    }
}

/// Says whether it passed, and gives the figures. `calls` are in the order in which they came.
pub fn judge(world: World, calls: &[Call]) -> (bool, String) {
    let shed = share(calls, |call| call.end == End::Shed);
    match world.kind {
        Kind::Healthy => (shed < 0.01, format!("{:.2}% shed", 100.0 * shed)),
        Kind::Slower | Kind::Busier => (shed < 0.03, format!("{:.2}% shed", 100.0 * shed)),
        Kind::Queueing | Kind::Refusing => judge_overload(world, since(calls, SETTLED)),
        Kind::Down(_) | Kind::Stalled(_) => match recovery(world, calls) {
            Some(after) => (after <= 30.0, format!("back after {after} T")),
            None => (false, "never back".into()),
        },
    }
}

fn judge_overload(world: World, calls: &[Call]) -> (bool, String) {
    let served: Vec<_> = calls.iter().filter(|call| call.was_served()).collect();
    let used = served.len() as f64 / (world.workers as f64 * (world.span - SETTLED));
    let latency = served.iter().map(|call| call.took).sum::<f64>() / served.len() as f64;
    let refused = share(calls, |call| call.end == End::Answered(Answer::Refusal))
        / share(calls, |call| call.end != End::Shed);
    let figures =
        format!("{:.0}% at {latency:.1} T, {:.0}% refused", 100.0 * used, 100.0 * refused);
    (used >= 0.85 && latency < 2.5 && refused < 0.25, figures)
}

/// The time from the end of the outage until 90% are served, both of the calls of the next 10 T and
/// of all later ones.
fn recovery(world: World, calls: &[Call]) -> Option<f64> {
    let end = world.outage()?.end;
    (0..(world.span - end) as u32 - 10).map(f64::from).find(|after| {
        let later = since(calls, end + after);
        let next = &later[..later.len() - since(later, end + after + 10.0).len()];
        share(next, Call::was_served) >= 0.9 && share(later, Call::was_served) >= 0.9
    })
}

pub fn since(calls: &[Call], time: f64) -> &[Call] {
    &calls[calls.partition_point(|call| call.came < time)..]
}

pub fn share(calls: &[Call], counts: impl Fn(&Call) -> bool) -> f64 {
    calls.iter().filter(|call| counts(call)).count() as f64 / calls.len() as f64
}
