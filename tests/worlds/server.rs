//! A world's server. Work is booked on arrival, so it is done even if its caller has left.

use std::{cmp::Reverse, collections::BinaryHeap};

use fastrand::Rng;

use crate::world::{CHANGE_AT, Kind, World};

/// How long it takes to say no.
const REFUSAL: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Value,
    StrayError,
    Refusal,
}

pub struct Server {
    world: World,
    rng: Rng,
    /// When each worker is free. The bits of positive floats have their order.
    free_at: BinaryHeap<Reverse<u64>>,
}

impl Server {
    pub fn new(world: World, seed: u64) -> Self {
        Self { world, rng: Rng::with_seed(seed), free_at: vec![Reverse(0); world.workers].into() }
    }

    /// The answer to a request that comes `now`, and when it is given.
    pub fn take(&mut self, now: f64) -> (Answer, f64) {
        let World { kind, times, stray_errors, .. } = self.world;
        let outage = self.world.outage().unwrap_or(0.0..0.0);
        let mut worker = self.free_at.peek_mut().expect("there are workers");
        let begin = f64::from_bits(worker.0).max(now);
        if kind == Kind::Refusing && begin > now
            || matches!(kind, Kind::Down(_)) && outage.contains(&now)
        {
            return (Answer::Refusal, now + REFUSAL);
        }
        let slowness = if kind == Kind::Slower && now >= CHANGE_AT { 3.0 } else { 1.0 };
        let mut end = begin + slowness * times.draw(&mut self.rng);
        if matches!(kind, Kind::Stalled(_)) && begin < outage.end && end > outage.start {
            end += outage.end - begin.max(outage.start);
        }
        *worker = Reverse(end.to_bits());
        (if self.rng.f64() < stray_errors { Answer::StrayError } else { Answer::Value }, end)
    }
}
