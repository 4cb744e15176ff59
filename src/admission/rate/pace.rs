//! Finds the rate that a service takes, from its `Throttled` answers.
//!
//! Pacing is off until such answers outweigh the successes. It then begins at the rate at which calls
//! were being sent. Each throttled call lowers it and each success raises it, so it settles where
//! the two balance: with about one call in eight throttled. Once it is far above the rate at which
//! calls are sent, pacing is off again.
//!
//! Rates are in tokens a second, and steps are natural logarithms of the factor on the rate.

use std::time::Duration;

use crate::time::{Moment, RecentSum};

/// A success raises the rate by 5%.
const SUCCESS_STEP: f64 = 0.05;

/// A throttled call weighs as much as seven successes. So a share of them below one in eight, as
/// from one route with a limit of its own, does not slow the other calls.
const THROTTLED_STEP: f64 = 7.0 * SUCCESS_STEP;

/// A throttled retry weighs only as much as a success. Otherwise a call that is refused however slowly
/// it is sent would count in full for each of its attempts. An exact wait shows that it is not
/// such a call, so with one it counts in full.
const THROTTLED_RETRY_STEP: f64 = SUCCESS_STEP;

/// Pacing begins when the steps down exceed the steps up by this, which takes nine throttled calls.
const ONSET: f64 = 3.0;

/// The step of a success grows by `SUCCESS_STEP` after each run of this many, so that the rate
/// recovers within seconds when a limit is lifted.
const STREAK: u32 = 10;

/// No outcome moves the rate further than this factor from the rate at which its call was sent.
/// Many calls that were sent together tell no more about other rates than one of them does.
const REACH: f64 = 2.0;

/// The lowest pace, in calls a second. The rate rises only with successes, so from a lower one it
/// would take minutes to recover.
const MIN_CALLS_PER_SECOND: f64 = 1.0;

/// Pacing ends when the rate is this many times what is sent. Random arrivals then hardly wait.
const SLACK: f64 = 8.0;

/// What was learned is forgotten after this time with no call. It outlasts the longest pause that
/// a response can ask for.
const MEMORY: Duration = Duration::from_secs(180);

/// How a service answered a call.
#[derive(Clone, Copy)]
pub(crate) enum Feedback {
    Accepted,
    Throttled {
        is_retry: bool,
        /// See [`Verdict::exact_wait`](crate::Verdict::exact_wait).
        has_exact_wait: bool,
    },
}

/// What a pace has to know of a call when its answer comes.
#[derive(Clone, Copy)]
pub(crate) struct SentCall {
    /// The pace at which it was sent. It is infinite if pacing was off.
    rate: f32,
    number: u16,
    /// Whether pacing had been needed by then, even if it was off again.
    pub(crate) has_needed_pace: bool,
}

pub(super) struct Pace {
    /// `None` while pacing is off.
    rate: Option<f64>,
    /// The tokens of the calls that started in the last second.
    sent: RecentSum,
    /// By how much the steps down exceed the steps up. It matters only while pacing is off.
    pressure: f64,
    /// The successes since the last throttled call.
    streak: u32,
    /// The number of the call that started last. It wraps around.
    last_number: u16,
    /// Whether a call has ever been sent with pacing on.
    has_been_needed: bool,
    used_at: Moment,
}

impl Default for Pace {
    fn default() -> Self {
        let sent = RecentSum::default();
        Self {
            rate: None,
            sent,
            pressure: 0.0,
            streak: 0,
            last_number: 0,
            has_been_needed: false,
            used_at: Moment::LONG_AGO,
        }
    }
}

impl Pace {
    /// Returns the least time for one token. It is zero while pacing is off.
    pub(super) fn interval(&self) -> Duration {
        self.rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(1.0 / rate))
    }

    /// Returns when this can be forgotten, unless another call comes.
    pub(super) fn expires_at(&self) -> Moment {
        let has_learned = self.rate.is_some() || self.pressure > 0.0;
        self.used_at + if has_learned { MEMORY } else { RecentSum::SPAN }
    }

    /// Counts a call that starts.
    pub(super) fn note_sent(&mut self, tokens: u32, now: Moment) -> SentCall {
        if self.expires_at() <= now {
            *self = Self::default();
        }
        self.used_at = now;
        self.sent.add(tokens, now);
        self.last_number = self.last_number.wrapping_add(1);
        self.has_been_needed |= self.rate.is_some();
        SentCall {
            rate: self.rate.unwrap_or(f64::INFINITY) as f32,
            number: self.last_number,
            has_needed_pace: self.has_been_needed,
        }
    }

    /// Returns whether no other call has started since this one.
    pub(super) fn is_last(&self, call: SentCall) -> bool {
        call.number == self.last_number
    }

    /// Learns from the answer to a call that took `tokens`.
    pub(super) fn learn(&mut self, feedback: Feedback, call: SentCall, tokens: u32, now: Moment) {
        self.used_at = now;
        let tokens = f64::from(tokens.max(1));
        let lowest = MIN_CALLS_PER_SECOND * tokens;
        if let (None, Feedback::Throttled { is_retry: true, has_exact_wait }) =
            (self.rate, feedback)
        {
            // A retry that has waited for an exact time has lost its token to other calls, which were
            // let go together when the pause ended. Any other shows nothing, since callers that are
            // all tied up with one limited route send nothing but such retries.
            if has_exact_wait {
                self.rate = Some(self.sent.get(now).max(lowest));
            }
            return;
        }
        let step = self.step(feedback);
        if self.rate.is_none() && step > 0.0 {
            self.pressure = (self.pressure - step).max(0.0);
            return;
        }

        let sending = self.sent.get(now).max(lowest);
        let Some(rate) = self.rate else {
            self.pressure -= step;
            // Refusals come sooner than answers. So the calls of the last second are given credit
            // as successes, or the first few answers to a large batch would decide for all of it.
            if self.pressure > ONSET + SUCCESS_STEP * sending / tokens {
                self.rate = Some(sending);
            }
            return;
        };

        let then = f64::from(call.rate);
        let then = if then.is_finite() { then } else { sending };
        let (least, most) = ((then / REACH).min(rate), (then * REACH).max(rate));
        let rate = (rate * step.exp()).clamp(least, most);
        if step > 0.0 && rate > SLACK * sending {
            self.rate = None;
            self.pressure = 0.0;
        } else {
            self.rate = Some(rate.max(lowest));
        }
    }

    fn step(&mut self, feedback: Feedback) -> f64 {
        let streak = std::mem::take(&mut self.streak);
        match feedback {
            Feedback::Accepted => {
                self.streak = streak.saturating_add(1);
                SUCCESS_STEP * f64::from(1 + self.streak / STREAK)
            }
            Feedback::Throttled { is_retry: true, has_exact_wait: false } => -THROTTLED_RETRY_STEP,
            Feedback::Throttled { .. } => -THROTTLED_STEP,
        }
    }
}
