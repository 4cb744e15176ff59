//! Decides whether a call makes another attempt, and when.

use std::{cell::Cell, time::Duration};

use reqwest::Response;

use super::{
    RetryEvent,
    call::{Call, LastAttempt},
    failure::Failure,
};
use crate::{
    Backoff, Fault, Verdict,
    admission::RegisteredWaiter,
    call::{Refusal, Signal},
    layer::LONGEST_THROTTLED_PAUSE,
    retry::{Attempts, Hint},
    time::Moment,
    util::unwind,
};

/// Short enough that a stray error is hardly noticed.
const FIRST_WAIT: Duration = Duration::from_millis(250);

/// With this cap, eight attempts span about 12 s, which outlasts a restart and fits in the timeout.
const LONGEST_WAIT: Duration = Duration::from_secs(4);

/// Spreads the retries of calls that failed together, and keeps at least half of each wait.
const JITTER: f64 = 0.5;

/// So many retries come as soon as an [exact wait](Verdict::exact_wait) is over. A call that is still
/// refused then competes with other processes, and backs off as after a failure.
const PROMPT_RETRIES: u32 = 4;

/// The most attempts that may end in a 500 or a timeout. A 500 is mostly a bug that will happen
/// again, and after both the host has probably done the work.
const MAX_COSTLY_ATTEMPTS: u32 = 3;

/// A call's side of the retry loop. `start` makes the future of one *round*, which is an attempt
/// unless a layer refuses it.
pub(super) struct Retrying<'a, 'b, S> {
    call: &'b Call<'a>,
    start: S,
    /// How many rounds of the loop do not count towards `max_attempts`.
    uncounted: Cell<u32>,
}

impl<S: FnMut() -> F, F: Future<Output = Result<(), Failure>>> Attempts<F> for Retrying<'_, '_, S> {
    fn start(&mut self) -> F {
        (self.start)()
    }

    fn retry_after(&self, round: u32, outcome: &F::Output, Hint(signal): Hint) -> Option<Duration> {
        if outcome.is_ok() {
            return None;
        }
        let round = round - self.uncounted.get();
        match signal.refusal() {
            None => self.after_failure(round, signal),
            Some(Refusal::CircuitOpen(_)) => self.after_open_breaker(round, signal),
            Some(_) => None,
        }
    }

    fn register_waiter(&self) -> Option<RegisteredWaiter> {
        Some(self.call.policy.shared.backing_off.list())
    }

    fn name(&self) -> &str {
        &self.call.policy.shared.name
    }
}

impl<'a, 'b, S> Retrying<'a, 'b, S> {
    pub(super) fn new(call: &'b Call<'a>, start: S) -> Self {
        Self { call, start, uncounted: Cell::new(0) }
    }

    fn after_failure(&self, round: u32, signal: Signal) -> Option<Duration> {
        let state = self.call.state.lock();
        if state.costly_attempts >= MAX_COSTLY_ATTEMPTS || state.request.is_none() {
            return None;
        }
        let (sleep, wait) = match signal.verdict().and_then(Verdict::exact_wait) {
            // The host is paused for the time that it has named, so the call waits for that in the
            // queue, where it goes first. If it slept, new calls would take its token every time.
            Some(pause) if round <= PROMPT_RETRIES && pause <= LONGEST_THROTTLED_PAUSE => {
                // The schedule still says whether there may be another attempt. Its wait is not used.
                self.wait_after(round, Signal::judged(Verdict::Throttled(None), false))?;
                (Duration::ZERO, self.if_in_time(pause)?)
            }
            _ => self.wait_after(round, signal).map(|wait| (wait, wait))?,
        };
        if let Some(on_retry) = &self.call.policy.on_retry {
            let timed_out;
            let outcome = match &state.last {
                LastAttempt::Ended(outcome, _) => outcome.as_ref().map(Response::status),
                LastAttempt::None | LastAttempt::Unanswered => {
                    timed_out = self.call.error_of(Fault::TimedOut, state.attempts);
                    Err(&timed_out)
                }
            };
            let host = &self.call.host_name.to_string();
            let event = RetryEvent { host, attempt: state.attempts, wait, outcome };
            // The lock is the call's own, so the user's function cannot ask for it.
            unwind::contain("on_retry", || on_retry(&event));
        }
        Some(sleep)
    }

    /// A call that failed at once here would save the host nothing more, but its worker would lose
    /// one call after another. So each refusal only takes the place of an attempt.
    fn after_open_breaker(&self, round: u32, signal: Signal) -> Option<Duration> {
        // Attempts to a host that hangs would have taken all of the call's time, so it waits as
        // long. It asks often, since it may have little time left when the host is back.
        if self.call.host.history().hangs() {
            self.uncounted.set(self.uncounted.get() + 1);
            return self.wait_after(1, signal);
        }
        self.wait_after(round, signal)
    }

    fn wait_after(&self, round: u32, signal: Signal) -> Option<Duration> {
        let schedule = Backoff::default()
            .max_attempts(self.call.config.max_attempts)
            .sleep(FIRST_WAIT)
            .max_sleep(LONGEST_WAIT)
            .jitter(JITTER)
            .max_retry_after(self.call.config.timeout);
        self.if_in_time(schedule.after_failure::<Failure>(round, None, signal)?)
    }

    fn if_in_time(&self, wait: Duration) -> Option<Duration> {
        (Moment::now() + wait < self.call.start_by()).then_some(wait)
    }
}
