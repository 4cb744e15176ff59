//! Exponential back-off.

use std::{fmt, time::Duration};

use super::{Hint, RetryBudget, RetryPolicy, may_retry_after};
use crate::{
    Verdict,
    call::{Refusal, Signal},
    deadline,
    time::Moment,
    util::{
        setting::{AnyError, DurationFrom, Picks, SeesRetry, Unset},
        unwind,
    },
};

/// Retries errors with a growing wait: `min(sleep × exponent^(n-1), max_sleep)` after attempt `n`.
///
/// It also retries a value that has a failure's [`Verdict`]. If a verdict names a wait, the longer
/// of the two holds.
///
/// Around a breaker that is open, it gives up at once if none of its attempts would come after the
/// breaker's pause.
///
/// ```
/// use std::{io, time::Duration};
/// use taskwright::{Backoff, RetryPolicy};
///
/// let policy = Backoff::default()
///     .max_attempts(5)
///     .sleep(Duration::from_millis(100))
///     .when(|error: &io::Error| error.kind() == io::ErrorKind::TimedOut);
///
/// let timed_out = Err::<(), _>(io::ErrorKind::TimedOut.into());
/// assert_eq!(policy.retry_after(3, &timed_out), Some(Duration::from_millis(400)));
/// assert_eq!(policy.retry_after(5, &timed_out), None);
/// ```
///
/// The function given to [`when`](Self::when) is part of the type. To name that type, as in a struct
/// field or a return type, make the function a pointer:
///
/// ```
/// use std::io;
/// use taskwright::Backoff;
///
/// type IoBackoff = Backoff<fn(&io::Error) -> bool>;
///
/// fn backoff() -> IoBackoff {
///     Backoff::default().when(|error| error.kind() == io::ErrorKind::TimedOut)
/// }
/// ```
#[doc(alias = "ExceptionRetryPolicy")]
#[derive(Clone)]
#[must_use]
pub struct Backoff<W = AnyError, D = Unset, O = Unset> {
    schedule: Schedule,
    when: W,
    delay_from: D,
    on_retry: O,
}

#[derive(Clone, Debug)]
struct Schedule {
    max_attempts: Option<u32>,
    sleep: Duration,
    exponent: f64,
    max_sleep: Duration,
    max_retry_after: Option<Duration>,
    jitter: f64,
    budget: Option<RetryBudget>,
}

impl Default for Backoff {
    fn default() -> Self {
        let schedule = Schedule {
            max_attempts: Some(3),
            sleep: Duration::from_secs(1),
            exponent: 2.0,
            max_sleep: Duration::from_secs(120),
            max_retry_after: None,
            jitter: 0.0,
            budget: None,
        };
        Self { schedule, when: AnyError, delay_from: Unset, on_retry: Unset }
    }
}

impl<W, D, O> Backoff<W, D, O> {
    /// The most attempts to make, the first included. Default: 3.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn max_attempts(mut self, max_attempts: u32) -> Self {
        assert!(max_attempts > 0, "max_attempts must be at least 1, got 0");
        self.schedule.max_attempts = Some(max_attempts);
        self
    }

    /// Sets no limit on attempts. Bound the call with a [deadline](crate::deadline) instead.
    pub fn forever(mut self) -> Self {
        self.schedule.max_attempts = None;
        self
    }

    /// The wait after the first attempt. Default: 1 s.
    pub fn sleep(mut self, sleep: Duration) -> Self {
        self.schedule.sleep = sleep;
        self
    }

    /// The factor from one wait to the next. Default: 2.
    ///
    /// # Panics
    ///
    /// If it is negative or not finite.
    #[track_caller]
    pub fn exponent(mut self, exponent: f64) -> Self {
        assert!(
            exponent.is_finite() && exponent >= 0.0,
            "exponent must be finite and not negative, got {exponent}"
        );
        self.schedule.exponent = exponent;
        self
    }

    /// The longest wait of the schedule. Default: 120 s.
    pub fn max_sleep(mut self, max_sleep: Duration) -> Self {
        self.schedule.max_sleep = max_sleep;
        self
    }

    /// The longest wait that a [`Verdict`] or [`delay_from`](Self::delay_from) may name. If it names
    /// more, the outcome is returned. Default: [`max_sleep`](Self::max_sleep).
    pub fn max_retry_after(mut self, max_retry_after: Duration) -> Self {
        self.schedule.max_retry_after = Some(max_retry_after);
        self
    }

    /// Takes a random share, up to `fraction`, off each wait, at the cap too. To the wait that a
    /// [`Verdict`] names it adds such a share, so that no retry is early. Default: 0.
    ///
    /// # Panics
    ///
    /// If it is not from 0 to 1.
    #[track_caller]
    pub fn jitter(mut self, fraction: f64) -> Self {
        assert!((0.0..=1.0).contains(&fraction), "jitter must be from 0 to 1, got {fraction}");
        self.schedule.jitter = fraction;
        self
    }

    /// Retries only while `budget` allows. Default: no budget.
    pub fn budget(mut self, budget: RetryBudget) -> Self {
        self.schedule.budget = Some(budget);
        self
    }

    /// Retries only the errors that `predicate` picks, in place of any earlier one. Default: all,
    /// or as their [`Verdict`] says.
    pub fn when<E, P: Fn(&E) -> bool>(self, predicate: P) -> Backoff<P, D, O> {
        let Self { schedule, delay_from, on_retry, .. } = self;
        Backoff { schedule, when: predicate, delay_from, on_retry }
    }

    /// Takes the wait from the error where it names one, as HTTP's `Retry-After` does.
    ///
    /// That wait replaces the schedule's, unless it is 0. It has no jitter, so callers who are told
    /// the same wait come back together. If it is longer than `max_retry_after`, the error is
    /// returned. The other settings still decide whether there is a retry at all.
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskwright::Backoff;
    ///
    /// #[derive(Debug)]
    /// struct Busy {
    ///     retry_after: Option<Duration>,
    /// }
    ///
    /// let policy = Backoff::default()
    ///     .delay_from(|error: &Busy| error.retry_after)
    ///     .on_retry(|attempt, error: &Busy, wait| eprintln!("{attempt}: {error:?}; waiting {wait:?}"));
    /// ```
    pub fn delay_from<E, F: Fn(&E) -> Option<Duration>>(self, f: F) -> Backoff<W, F, O> {
        let Self { schedule, when, on_retry, .. } = self;
        Backoff { schedule, when, delay_from: f, on_retry }
    }

    /// Shows `f` each retry as its wait begins: the number of the attempt that failed, its error,
    /// and the wait. A retry that a budget, a deadline or `once` rules out is not shown, and nor is
    /// that of a value, since it has no error.
    ///
    /// If `f` panics, that is logged and changes nothing.
    #[doc(alias = "notify")]
    pub fn on_retry<E, F: Fn(u32, &E, Duration)>(self, f: F) -> Backoff<W, D, F> {
        let Self { schedule, when, delay_from, .. } = self;
        Backoff { schedule, when, delay_from, on_retry: f }
    }
}

impl Schedule {
    fn longest_wait_after(&self, attempt: u32) -> Duration {
        let growth = self.exponent.powf(f64::from(attempt.saturating_sub(1)));
        scale(self.sleep, growth).min(self.max_sleep)
    }

    fn wait_after(&self, attempt: u32) -> Duration {
        let wait = self.longest_wait_after(attempt);
        scale(wait, 1.0 - self.jitter * fastrand::f64()).min(wait)
    }

    /// Returns `least` plus jitter. The jitter takes at most half of the time that would be left
    /// until the deadline after `least`.
    fn spread(&self, least: Duration) -> Duration {
        let room =
            deadline::remaining().map_or(Duration::MAX, |left| left.saturating_sub(least) / 2);
        least.saturating_add(scale(scale(least, self.jitter).min(room), fastrand::f64()))
    }

    /// Whether one of the attempts that are left could come after `pause`, and before the deadline.
    #[cold]
    fn outlasts(&self, attempt: u32, pause: Duration, refusal: Signal) -> bool {
        // More attempts than these are taken to outlast any pause.
        const FORESEEN: u32 = 64;
        let left = self.max_attempts.map(|most| attempt..most);
        let waits = left.filter(|left| left.end - attempt <= FORESEEN).map(|left| {
            left.map(|attempt| self.longest_wait_after(attempt))
                .fold(Duration::ZERO, Duration::saturating_add)
        });
        waits.is_none_or(|waits| waits >= pause) && may_retry_after(pause, refusal)
    }
}

/// Multiplies `duration` by `factor`, saturating. Zero and `Duration::MAX` are left unchanged.
fn scale(duration: Duration, factor: f64) -> Duration {
    if factor == 1.0 || duration.is_zero() || duration == Duration::MAX {
        return duration;
    }
    Duration::try_from_secs_f64(duration.as_secs_f64() * factor).unwrap_or(Duration::MAX)
}

impl<T, E, W, D, O> RetryPolicy<T, E> for Backoff<W, D, O>
where
    W: Picks<E>,
    D: DurationFrom<E>,
    O: SeesRetry<E>,
{
    #[inline]
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration> {
        self.retry_after_hint(attempt, outcome, Hint::default())
    }

    #[inline(always)]
    fn retry_after_hint(
        &self,
        attempt: u32,
        outcome: &Result<T, E>,
        hint: Hint,
    ) -> Option<Duration> {
        if attempt == 1 {
            self.count_call();
        }
        if outcome.is_ok() && !hint.0.is_failure(outcome) {
            return None;
        }
        let is_stale = hint.0.verdict() != hint.0.verdict_on(outcome);
        self.after_failure(
            attempt,
            outcome.as_ref().err(),
            if is_stale { Signal::NONE } else { hint.0 },
        )
    }
}

impl<W, D, O> Backoff<W, D, O> {
    /// Counts a call in the retry budget, which earns it a share of a retry.
    #[inline]
    pub(crate) fn count_call(&self) {
        if let Some(budget) = &self.schedule.budget {
            budget.count_call(Moment::now());
        }
    }

    /// Returns the wait after a first attempt, whatever the limits on retries are.
    pub(crate) fn first_wait(&self) -> Duration {
        self.schedule.wait_after(1)
    }

    /// Returns the wait before the next attempt, or `None` to give up. A failure with no `error` is
    /// judged by the schedule and the `signal` alone.
    pub(crate) fn after_failure<E>(
        &self,
        attempt: u32,
        error: Option<&E>,
        signal: Signal,
    ) -> Option<Duration>
    where
        W: Picks<E>,
        D: DurationFrom<E>,
        O: SeesRetry<E>,
    {
        let Schedule { max_attempts, max_sleep, max_retry_after, budget, .. } = &self.schedule;
        let is_picked = error.and_then(|error| self.when.picks(error));
        if !is_picked.unwrap_or(signal.verdict() != Some(Verdict::Answered))
            || max_attempts.is_some_and(|most| attempt >= most)
            || matches!(signal.refusal(), Some(Refusal::CircuitOpen(until))
                if !self.schedule.outlasts(attempt, until.since(Moment::now()), signal))
        {
            return None;
        }
        let in_error = error.and_then(|error| self.delay_from.duration_from(error));
        let in_verdict = signal.verdict().and_then(Verdict::retry_after);
        if in_error.max(in_verdict) > Some(max_retry_after.unwrap_or(*max_sleep)) {
            return None;
        }
        // A wait of 0 is ignored, or a server that always says 0 would be called in a tight loop.
        let own = in_error
            .filter(|wait| !wait.is_zero())
            .unwrap_or_else(|| self.schedule.wait_after(attempt));
        let wait = in_verdict.map_or(own, |least| own.max(self.schedule.spread(least)));
        // The budget comes last, so that it is spent only on a retry that is made.
        let is_made =
            may_retry_after(wait, signal) && budget.as_ref().is_none_or(RetryBudget::try_spend);
        if let Some(error) = error.filter(|_| is_made) {
            unwind::contain("on_retry", || self.on_retry.see_retry(attempt, error, wait));
        }
        is_made.then_some(wait)
    }
}

impl<W, D, O> fmt::Debug for Backoff<W, D, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Backoff").field(&self.schedule).finish()
    }
}
