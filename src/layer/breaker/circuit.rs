//! The state of one key's breaker.
//!
//! Each change of state begins a new epoch, and only calls of the current one count.

use std::time::Duration;

use super::BreakerState;
use crate::{
    admission::Expires,
    layer::health::Health,
    time::{Moment, Window},
};

pub(super) struct Rules {
    pub(super) failure_ratio: f64,
    pub(super) min_calls: u32,
    pub(super) window: Duration,
    pub(super) consecutive: Option<u32>,
    pub(super) pause: Duration,
    pub(super) max_pause: Duration,
}

#[derive(Default)]
pub(super) struct Circuit {
    pub(super) epoch: u64,
    /// Counted only with a key, whose epoch must not be forgotten under them.
    pub(super) calls: usize,
    stage: Stage,
}

enum Stage {
    Closed { counts: Window<Counts, 10>, in_a_row: u32, empty_at: Moment },
    Open { pause: Duration, until: Moment },
    HalfOpen { pause: Duration, probe_began: Option<Moment> },
}

#[derive(Clone, Copy, Default)]
struct Counts {
    calls: u32,
    failures: u32,
}

impl Default for Stage {
    fn default() -> Self {
        Self::Closed { counts: Window::default(), in_a_row: 0, empty_at: Moment::LONG_AGO }
    }
}

impl Expires for Circuit {
    fn expires_at(&self) -> Moment {
        match self.stage {
            Stage::Closed { in_a_row: 0, empty_at, .. } if self.calls == 0 => empty_at,
            _ => Moment::NEVER,
        }
    }
}

/// A call's leave to go through.
#[derive(Clone, Copy)]
pub(super) struct Admission {
    pub(super) epoch: u64,
    pub(super) probe_began: Option<Moment>,
}

impl Circuit {
    /// As it was left by the last call.
    pub(super) fn last_state(&self) -> BreakerState {
        match self.stage {
            Stage::Closed { .. } => BreakerState::Closed,
            Stage::Open { .. } => BreakerState::Open,
            Stage::HalfOpen { .. } => BreakerState::HalfOpen,
        }
    }

    pub(super) fn state(&self, now: Moment) -> BreakerState {
        match self.stage {
            Stage::Open { until, .. } if until <= now => BreakerState::HalfOpen,
            _ => self.last_state(),
        }
    }

    pub(super) fn admit(&mut self, now: Moment) -> Option<Admission> {
        if let Stage::Open { pause, until } = self.stage
            && until <= now
        {
            self.enter(Stage::HalfOpen { pause, probe_began: None });
        }
        let probe_began = match &mut self.stage {
            Stage::Closed { .. } => None,
            Stage::HalfOpen { pause, probe_began }
                if probe_began.is_none_or(|at| at + *pause <= now) =>
            {
                Some(*probe_began.insert(now))
            }
            _ => return None,
        };
        Some(Admission { epoch: self.epoch, probe_began })
    }

    /// A probe that has lost its place still counts, or a slow service could never close it.
    pub(super) fn record(
        &mut self,
        admission: Admission,
        health: Option<Health>,
        rules: &Rules,
        now: Moment,
    ) {
        if admission.epoch != self.epoch {
            return;
        }
        let open_for = |pause| Stage::Open { pause, until: now + pause };
        match (&mut self.stage, health) {
            (Stage::Closed { counts, in_a_row, empty_at }, Some(health)) => {
                let failed = health == Health::Bad;
                let newest = counts.advance(now, rules.window);
                newest.calls = newest.calls.saturating_add(1);
                newest.failures = newest.failures.saturating_add(failed.into());
                if newest.calls == 1 {
                    *empty_at = counts.empty_at(rules.window);
                }
                *in_a_row = if failed && rules.consecutive.is_some() { *in_a_row + 1 } else { 0 };
                if rules.consecutive.is_some_and(|most| *in_a_row >= most)
                    || is_over_ratio(counts.slices(), rules)
                {
                    self.enter(open_for(rules.pause));
                }
            }
            (Stage::HalfOpen { .. }, Some(Health::Good)) => self.enter(Stage::default()),
            (Stage::HalfOpen { pause, .. }, Some(Health::Bad)) => {
                let pause = pause.saturating_mul(2).min(rules.max_pause).max(rules.pause);
                self.enter(open_for(pause));
            }
            (Stage::HalfOpen { probe_began, .. }, None) => {
                probe_began.take_if(|holder| Some(*holder) == admission.probe_began);
            }
            (Stage::Closed { .. }, None) | (Stage::Open { .. }, _) => {}
        }
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.epoch) = (stage, self.epoch + 1);
    }
}

#[inline]
fn is_over_ratio(slices: &[Counts], rules: &Rules) -> bool {
    let sum = |count: fn(&Counts) -> u32| slices.iter().map(count).map(u64::from).sum::<u64>();
    let (failures, calls) = (sum(|slice| slice.failures), || sum(|slice| slice.calls));
    failures > 0
        && calls() >= rules.min_calls.into()
        && failures as f64 / calls() as f64 >= rules.failure_ratio
}
