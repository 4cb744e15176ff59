//! The state of one key's breaker.
//!
//! Invariants:
//! 1. Each change of state begins a new *epoch*. A call can change the state or the tally only in
//!    the epoch in which it was admitted, so a late failure from before an outage cannot reopen a
//!    circuit that has recovered. The one exception is a late success under `min_outage`.
//! 2. Calls are numbered from 0 in order of admission, across epochs, and each is recorded once.
//! 3. A half-open circuit has one current *probe*, the call that tests the service. A probe that is
//!    older than the pause may be replaced, but its outcome still counts.
//! 4. While an operator has [`Forced`] a state, no outcome counts. What is forced on a key
//!    overrides what is forced on the whole layer.
//!
//! A call is *overtaken* while it is in flight although a later call has had an outcome. The tally
//! counts such calls as successes, since errors often come sooner than answers. Their number is
//! estimated from two counters, so the circuit keeps no list of calls.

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
    /// Whether the pause after a failed probe counts from the probe's start, rather than its end.
    pub(super) pauses_from_probe_start: bool,
    /// What has been forced on the whole layer.
    pub(super) forced: Option<Forced>,
}

/// A state that holds until an operator changes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Forced {
    Open,
    Closed,
}

impl From<Forced> for BreakerState {
    fn from(forced: Forced) -> Self {
        match forced {
            Forced::Open => Self::Open,
            Forced::Closed => Self::Closed,
        }
    }
}

/// The epoch of a call whose outcome must not count. No circuit ever reaches it.
const NO_EPOCH: u64 = u64::MAX;

pub(super) struct Circuit {
    pub(super) epoch: u64,
    /// The number of calls admitted. It is counted here only for a circuit with a key, which must
    /// not be evicted while it has calls in flight, or its epoch would be lost.
    pub(super) begun: u64,
    /// The number of calls recorded, with or without an outcome.
    ended: u64,
    /// One more than the highest number of a call that has had an outcome.
    outcome_frontier: u64,
    /// How many calls were overtaken at the last outcome.
    overtaken: u64,
    /// When the circuit was last used. At `max_keys`, the least recently used idle one is evicted.
    pub(super) used_at: Moment,
    /// One window after the end of the last call that the service saw.
    quiet_at: Moment,
    hangs: Hangs,
    state: CircuitState,
}

enum CircuitState {
    Closed(Tally),
    Open { pause: Duration, until: Moment, cause: Counts },
    HalfOpen { pause: Duration, probe_began: Option<Moment> },
    Forced(Forced),
}

impl Default for Circuit {
    fn default() -> Self {
        Self {
            epoch: 0,
            begun: 0,
            ended: 0,
            outcome_frontier: 0,
            overtaken: 0,
            used_at: Moment::LONG_AGO,
            quiet_at: Moment::LONG_AGO,
            hangs: Hangs::default(),
            state: CircuitState::Closed(Tally::default()),
        }
    }
}

impl Expires for Circuit {
    fn expires_at(&self) -> Moment {
        match &self.state {
            CircuitState::Closed(tally) if !tally.has_failures_in_a_row() && self.calls() == 0 => {
                self.quiet_at
            }
            _ => Moment::NEVER,
        }
    }
}

/// The permission for one call to go through the circuit.
#[derive(Clone, Copy)]
pub(super) struct Admission {
    pub(super) epoch: u64,
    /// How many calls began before it.
    pub(super) number: u64,
    /// When the call was admitted, if it is a probe. This tells it from a probe that replaces it.
    pub(super) probe_began: Option<Moment>,
}

impl Circuit {
    /// Returns the number of calls in flight. It is always 0 for the circuit without a key.
    pub(super) fn calls(&self) -> usize {
        self.begun.saturating_sub(self.ended) as usize
    }

    /// Returns the state that the last call left. Unlike [`Self::state`], it is still `Open` after
    /// the pause has ended.
    pub(super) fn last_state(&self) -> BreakerState {
        match self.state {
            CircuitState::Closed(_) => BreakerState::Closed,
            CircuitState::Open { .. } => BreakerState::Open,
            CircuitState::HalfOpen { .. } => BreakerState::HalfOpen,
            CircuitState::Forced(forced) => forced.into(),
        }
    }

    /// Returns the pause and the counts that opened the circuit, if it was left open.
    pub(super) fn opening(&self) -> Option<(Duration, Counts)> {
        match self.state {
            CircuitState::Open { pause, cause, .. } => Some((pause, cause)),
            _ => None,
        }
    }

    /// Returns whether a state has been forced on this key itself.
    pub(super) fn is_forced(&self) -> bool {
        matches!(self.state, CircuitState::Forced(_))
    }

    fn forced(&self, rules: &Rules) -> Option<Forced> {
        match self.state {
            CircuitState::Forced(forced) => Some(forced),
            _ => rules.forced,
        }
    }

    /// Forces a state, or closes the circuit if there is none. Either way it forgets its failures.
    pub(super) fn force(&mut self, forced: Option<Forced>) {
        self.hangs.end_silence();
        self.enter(forced.map_or(CircuitState::Closed(Tally::default()), CircuitState::Forced));
    }

    pub(super) fn state(&self, rules: &Rules, now: Moment) -> BreakerState {
        if let Some(forced) = self.forced(rules) {
            return forced.into();
        }
        match self.state {
            CircuitState::Open { until, .. } if until <= now => BreakerState::HalfOpen,
            _ => self.last_state(),
        }
    }

    /// Returns whether a success is certain not to change the state. With failures in the window,
    /// even a success can open the circuit, by bringing the calls up to `min_calls`.
    #[inline]
    pub(super) fn stays_closed_at_success(&self, now: Moment) -> bool {
        matches!(&self.state, CircuitState::Closed(tally) if !tally.has_failures(now))
    }

    /// Admits or refuses a call. If it is admitted, `count` counts it and returns its number.
    pub(super) fn admit(
        &mut self,
        rules: &Rules,
        now: Moment,
        count: impl FnOnce(&mut Self) -> u64,
    ) -> Result<Admission, Refusal> {
        self.used_at = now;
        match self.forced(rules) {
            Some(Forced::Open) => return Err(Refusal::CircuitOpen(Moment::NEVER)),
            Some(Forced::Closed) => {
                return Ok(Admission { epoch: NO_EPOCH, number: count(self), probe_began: None });
            }
            None => {}
        }
        if let CircuitState::Open { pause, until, .. } = self.state
            && until <= now
        {
            self.enter(CircuitState::HalfOpen { pause, probe_began: None });
        }
        let probe_began = match &mut self.state {
            CircuitState::Closed(_) | CircuitState::Forced(_) => None,
            CircuitState::Open { until, .. } => return Err(Refusal::CircuitOpen(*until)),
            // A probe is under way and may close the circuit at any moment, so the refusal names no
            // wait.
            CircuitState::HalfOpen { pause, probe_began: Some(at) } if *at + *pause > now => {
                return Err(Refusal::CircuitOpen(now));
            }
            CircuitState::HalfOpen { probe_began, .. } => Some(*probe_began.insert(now)),
        };
        Ok(Admission { epoch: self.epoch, number: count(self), probe_began })
    }

    /// Records the end of a call. `began` is when the service was first seen to keep the call
    /// waiting, if it was.
    ///
    /// A probe that has been replaced still counts, or a slow service could never close the
    /// circuit.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        admission: Admission,
        began: Option<Moment>,
        health: Health,
        rules: &Rules,
        now: Moment,
    ) {
        // The counters and the latency history span epochs, so they are updated for every call.
        let failed = self.judge(admission, began, health, rules.thresholds.window, now);
        self.ended += 1;
        let overtaken = failed.map_or(0, |_| self.count_overtaken(admission));
        if admission.epoch != self.epoch {
            if failed == Some(false) {
                self.note_late_success(rules);
            }
            return;
        }
        match (&mut self.state, failed) {
            (CircuitState::Closed(tally), Some(failed)) => {
                if let Some(cause) = tally.add(failed, overtaken, &rules.thresholds, now) {
                    self.enter(CircuitState::Open {
                        pause: rules.pause,
                        until: now + rules.pause,
                        cause,
                    });
                }
            }
            (CircuitState::HalfOpen { .. }, Some(false)) => {
                self.enter(CircuitState::Closed(Tally::default()))
            }
            (CircuitState::HalfOpen { pause, .. }, Some(true)) => {
                let pause = pause.saturating_mul(2).min(rules.max_pause).max(rules.pause);
                let from = admission.probe_began.filter(|_| rules.pauses_from_probe_start);
                let until = from.unwrap_or(now) + pause;
                self.enter(CircuitState::Open { pause, until, cause: Counts::all_failed(1) });
            }
            (CircuitState::HalfOpen { probe_began, .. }, None) => {
                // The probe ended without an outcome. Make way for another, unless it has been
                // replaced already.
                probe_began.take_if(|holder| Some(*holder) == admission.probe_began);
            }
            (CircuitState::Closed(_), None)
            | (CircuitState::Open { .. } | CircuitState::Forced(_), _) => {}
        }
    }

    /// Under `min_outage`, being open means that nothing succeeds, which any success disproves.
    #[cold]
    fn note_late_success(&mut self, rules: &Rules) {
        let is_open =
            matches!(self.state, CircuitState::Open { .. } | CircuitState::HalfOpen { .. });
        if is_open && rules.thresholds.min_outage.is_some() {
            self.enter(CircuitState::Closed(Tally::default()));
        }
    }

    /// Returns whether the call has failed, or `None` if it says nothing about the service.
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
        // The service saw no call end for a whole window before this one began, so earlier failures
        // do not form a run with it.
        if let CircuitState::Closed(tally) = &mut self.state
            && began >= self.quiet_at
        {
            tally.end_run();
            self.hangs.end_silence();
        }
        self.used_at = now;
        self.quiet_at = now + window;
        if health == Health::Abandoned {
            // As many calls have ended as began before this one. They are taken to be those calls.
            let is_oldest = admission.number <= self.ended;
            return self.hangs.blames_host(began, is_oldest, window, now).then_some(true);
        }
        if health == Health::Good {
            self.hangs.note_success(began, now);
        }
        Some(health == Health::Bad)
    }

    /// Updates the number of overtaken calls, and returns by how much it has changed since the last
    /// outcome. The tally sums these changes over its window.
    #[inline]
    fn count_overtaken(&mut self, admission: Admission) -> i32 {
        self.outcome_frontier = self.outcome_frontier.max(admission.number + 1);
        // The calls below the frontier that have not ended are overtaken. This is too low if calls
        // beyond the frontier have ended without an outcome.
        let overtaken = self.outcome_frontier.saturating_sub(self.ended);
        // The cast turns a wrapped difference into a negative one.
        overtaken.wrapping_sub(std::mem::replace(&mut self.overtaken, overtaken)) as i32
    }

    fn enter(&mut self, state: CircuitState) {
        self.state = state;
        self.epoch += 1;
    }
}
