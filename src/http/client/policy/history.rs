//! What the recent outcomes of a host say about it.
//!
//! The hard part is to tell a host in trouble from a healthy one with a broken route. Calls to such a
//! route are retried, and tie up their callers, until they are nearly all of the traffic. What gives
//! them away is that newer calls succeed meanwhile. A failure is then called *isolated*.

use std::{mem, time::Duration};

use super::failure::Blame;
use crate::{
    layer::LONGEST_THROTTLED_PAUSE,
    time::{Moment, RecentSum},
};

/// Retries a second that are allowed however few calls succeed. They find out when a host is back.
const MIN_RETRY_RATE: f64 = 2.0;

/// Retries that are allowed for each recent success. It is above 1, so that the rate grows even if
/// every success is a retry, and close to 1, so that a host at its limit refuses few of them.
const RETRIES_PER_SUCCESS: f64 = 1.2;

/// A host at its limit seldom has more successes in a row than this. One that has is taken to be
/// back, and the rate of retries doubles with every [`SUCCESSES_TO_DOUBLE`] further ones.
const SHORT_STREAK: u32 = 4;
const SUCCESSES_TO_DOUBLE: f64 = 2.0;

/// This rate holds no retry back. The cap only keeps the arithmetic finite.
const MAX_RETRY_RATE: f64 = 1e6;

/// The usual latency is a moving average over about this many successes.
const AVERAGED_SUCCESSES: u32 = 8;

/// A failure is slow if it took this many usual latencies.
const SLOW_LATENCIES: u32 = 2;

/// For this long after an isolated failure, the host is known to have a broken route. It spans
/// several retries at the lowest rate.
const BROKEN_ROUTE_TIME: Duration = Duration::from_secs(2);

/// An attempt that the host has not served.
pub(super) struct FailedAttempt {
    pub(super) sent_at: Moment,
    /// When the first attempt of its call was sent.
    pub(super) first_sent_at: Moment,
    pub(super) has_timed_out: bool,
    /// The wait that the host asked for, if it throttled the attempt.
    pub(super) pause: Option<Duration>,
}

pub(super) struct History {
    successes: RecentSum,
    /// The successes since the last failure.
    streak: u32,
    usual_latency: Option<Duration>,
    /// The latest time at which an attempt was sent that has since succeeded.
    newest_success_sent_at: Moment,
    last_success_at: Moment,
    last_isolated_failure_at: Moment,
    /// Whether the last attempt to end had timed out while the host answered nobody.
    hangs: bool,
    /// When the first success after the last hang came.
    recovered_at: Moment,
    /// When the last attempt ended, or when the last pause will end if that is later.
    idle_from: Moment,
}

impl History {
    pub(super) fn new() -> Self {
        Self {
            successes: RecentSum::default(),
            streak: 0,
            usual_latency: None,
            newest_success_sent_at: Moment::LONG_AGO,
            last_success_at: Moment::LONG_AGO,
            last_isolated_failure_at: Moment::LONG_AGO,
            hangs: false,
            recovered_at: Moment::LONG_AGO,
            idle_from: Moment::LONG_AGO,
        }
    }

    pub(super) fn note_success(&mut self, sent_at: Moment, now: Moment) {
        if mem::take(&mut self.hangs) {
            self.recovered_at = now;
        }
        // An answer that was held up by a hang says nothing about the next one.
        if sent_at >= self.recovered_at {
            let took = now.since(sent_at);
            let usual = self.usual_latency.unwrap_or(took);
            self.usual_latency =
                Some(usual - usual / AVERAGED_SUCCESSES + took / AVERAGED_SUCCESSES);
        }
        self.successes.add(1, now);
        self.streak = self.streak.saturating_add(1);
        self.newest_success_sent_at = self.newest_success_sent_at.max(sent_at);
        self.last_success_at = now;
        self.idle_from = self.idle_from.max(now);
    }

    /// Records a failure, and returns which layers should count it.
    pub(super) fn note_failure(&mut self, attempt: &FailedAttempt, now: Moment) -> Blame {
        let took = now.since(attempt.sent_at);
        let is_isolated = self.newest_success_sent_at > attempt.first_sent_at;
        if is_isolated {
            self.last_isolated_failure_at = now;
        }
        // Answers that were on their way when a hang began still arrive early in the attempt.
        self.hangs = attempt.has_timed_out && self.last_success_at < attempt.sent_at + took / 2;
        self.streak = 0;
        let pause = attempt.pause.unwrap_or_default().min(LONGEST_THROTTLED_PAUSE);
        self.idle_from = self.idle_from.max(now + pause);

        // The last calls to a broken route may have no newer success to clear them, if all callers
        // are tied up by then. Their retries must not add up to an outage.
        let is_retry = attempt.sent_at > attempt.first_sent_at;
        let has_broken_route = now.since(self.last_isolated_failure_at) < BROKEN_ROUTE_TIME;
        let is_slow = self.usual_latency.is_some_and(|usual| took > usual * SLOW_LATENCIES);
        Blame {
            may_be_outage: !(is_isolated || (is_retry && has_broken_route)),
            may_be_overload: if attempt.has_timed_out { !is_isolated } else { is_slow },
        }
    }

    /// Returns how many retries a second may be sent.
    pub(super) fn retry_rate(&mut self, now: Moment) -> f64 {
        let rate = MIN_RETRY_RATE + RETRIES_PER_SUCCESS * self.successes.get(now);
        let doublings = f64::from(self.streak.saturating_sub(SHORT_STREAK)) / SUCCESSES_TO_DOUBLE;
        (rate * doublings.exp2()).min(MAX_RETRY_RATE)
    }

    /// It is zero before the first success.
    pub(super) fn usual_latency(&self) -> Duration {
        self.usual_latency.unwrap_or_default()
    }

    pub(super) fn hangs(&self) -> bool {
        self.hangs
    }

    pub(super) fn has_hung_since(&self, at: Moment) -> bool {
        self.hangs || self.recovered_at > at
    }

    pub(super) fn idle_from(&self) -> Moment {
        self.idle_from
    }
}
