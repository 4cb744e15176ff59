//! The state of one key's breaker.
//!
//! Each change of state begins a new epoch, and only calls of the current one count.

use std::time::Duration;

use super::{
    BreakerState,
    hangs::Hangs,
    tally::{Counts, Tally, Thresholds},
};
use crate::{admission::Expires, call::Refusal, layer::health::Health, time::Moment};

pub(super) struct Rules {
    pub(super) thresholds: Thresholds,
    pub(super) pause: Duration,
    pub(super) max_pause: Duration,
}

pub(super) struct Circuit {
    pub(super) epoch: u64,
    /// Counted here only with a key, whose epoch must not be forgotten under its calls.
    pub(super) begun: u64,
    ended: u64,
    /// How many calls had begun with the latest one that has had an outcome.
    reached: u64,
    /// How many of those were in flight at the last outcome.
    overtaken: u64,
    pub(super) used_at: Moment,
    /// A window after the last call that the service saw.
    quiet_at: Moment,
    hangs: Hangs,
    stage: Stage,
}

enum Stage {
    Closed(Tally),
    Open { pause: Duration, until: Moment, cause: Counts },
    HalfOpen { pause: Duration, probe_began: Option<Moment> },
}

impl Default for Circuit {
    fn default() -> Self {
        Self {
            epoch: 0,
            begun: 0,
            ended: 0,
            reached: 0,
            overtaken: 0,
            used_at: Moment::LONG_AGO,
            quiet_at: Moment::LONG_AGO,
            hangs: Hangs::default(),
            stage: Stage::Closed(Tally::default()),
        }
    }
}

impl Expires for Circuit {
    fn expires_at(&self) -> Moment {
        match &self.stage {
            Stage::Closed(tally) if !tally.has_failures_in_a_row() && self.calls() == 0 => {
                self.quiet_at
            }
            _ => Moment::NEVER,
        }
    }
}

/// A call's leave to go through.
#[derive(Clone, Copy)]
pub(super) struct Admission {
    pub(super) epoch: u64,
    /// How many calls began before it.
    pub(super) number: u64,
    pub(super) probe_began: Option<Moment>,
}

impl Circuit {
    /// Those in flight, if it has a key.
    pub(super) fn calls(&self) -> usize {
        self.begun.saturating_sub(self.ended) as usize
    }

    /// As it was left by the last call.
    pub(super) fn last_state(&self) -> BreakerState {
        match self.stage {
            Stage::Closed(_) => BreakerState::Closed,
            Stage::Open { .. } => BreakerState::Open,
            Stage::HalfOpen { .. } => BreakerState::HalfOpen,
        }
    }

    /// For how long and why, if it was left open.
    pub(super) fn opening(&self) -> Option<(Duration, Counts)> {
        match self.stage {
            Stage::Open { pause, cause, .. } => Some((pause, cause)),
            _ => None,
        }
    }

    pub(super) fn state(&self, now: Moment) -> BreakerState {
        match self.stage {
            Stage::Open { until, .. } if until <= now => BreakerState::HalfOpen,
            _ => self.last_state(),
        }
    }

    #[inline]
    pub(super) fn stays_closed_at_success(&self, now: Moment) -> bool {
        matches!(&self.stage, Stage::Closed(tally) if !tally.has_failures(now))
    }

    /// `count` counts the call, and gives its number.
    pub(super) fn admit(
        &mut self,
        now: Moment,
        count: impl FnOnce(&mut Self) -> u64,
    ) -> Result<Admission, Refusal> {
        self.used_at = now;
        if let Stage::Open { pause, until, .. } = self.stage
            && until <= now
        {
            self.enter(Stage::HalfOpen { pause, probe_began: None });
        }
        let probe_began = match &mut self.stage {
            Stage::Closed(_) => None,
            Stage::Open { until, .. } => return Err(Refusal::CircuitOpen(*until)),
            // The probe may close it at any moment.
            Stage::HalfOpen { pause, probe_began: Some(at) } if *at + *pause > now => {
                return Err(Refusal::CircuitOpen(now));
            }
            Stage::HalfOpen { probe_began, .. } => Some(*probe_began.insert(now)),
        };
        Ok(Admission { epoch: self.epoch, number: count(self), probe_began })
    }

    /// `began` is when the service was first seen to keep the call waiting, if it was.
    ///
    /// A probe that has lost its place still counts, or a slow service could never close it.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        admission: Admission,
        began: Option<Moment>,
        health: Health,
        rules: &Rules,
        now: Moment,
    ) {
        let failed = self.judge(admission, began, health, rules.thresholds.window, now);
        self.ended += 1;
        let overtaken = failed.map_or(0, |_| self.count_overtaken(admission));
        if admission.epoch != self.epoch {
            return;
        }
        let open_for = |pause, cause| Stage::Open { pause, until: now + pause, cause };
        match (&mut self.stage, failed) {
            (Stage::Closed(tally), Some(failed)) => {
                if let Some(cause) = tally.add(failed, overtaken, &rules.thresholds, now) {
                    self.enter(open_for(rules.pause, cause));
                }
            }
            (Stage::HalfOpen { .. }, Some(false)) => self.enter(Stage::Closed(Tally::default())),
            (Stage::HalfOpen { pause, .. }, Some(true)) => {
                let pause = pause.saturating_mul(2).min(rules.max_pause).max(rules.pause);
                self.enter(open_for(pause, Counts::all_failed(1)));
            }
            (Stage::HalfOpen { probe_began, .. }, None) => {
                probe_began.take_if(|holder| Some(*holder) == admission.probe_began);
            }
            (Stage::Closed(_), None) | (Stage::Open { .. }, _) => {}
        }
    }

    /// Whether the call has failed. `None` if it says nothing about the service.
    #[inline(always)]
    fn judge(
        &mut self,
        admission: Admission,
        began: Option<Moment>,
        health: Health,
        window: Duration,
        now: Moment,
    ) -> Option<bool> {
        let began = match health {
            Health::Good | Health::Bad => began.unwrap_or(now),
            Health::Abandoned => began?,
            Health::Unknown => return None,
        };
        if let Stage::Closed(tally) = &mut self.stage
            && began >= self.quiet_at
        {
            tally.end_run();
            self.hangs.end_silence();
        }
        (self.used_at, self.quiet_at) = (now, now + window);
        if health == Health::Abandoned {
            let is_oldest = admission.number <= self.ended;
            return self.hangs.blames_host(began, is_oldest, window, now).then_some(true);
        }
        if health == Health::Good {
            self.hangs.note_success(began, now);
        }
        Some(health == Health::Bad)
    }

    /// How many more calls are overtaken than at the last outcome.
    #[inline]
    fn count_overtaken(&mut self, admission: Admission) -> i32 {
        self.reached = self.reached.max(admission.number + 1);
        let overtaken = self.reached.saturating_sub(self.ended);
        overtaken.wrapping_sub(std::mem::replace(&mut self.overtaken, overtaken)) as i32
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.epoch) = (stage, self.epoch + 1);
    }
}
