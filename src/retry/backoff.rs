//! Exponential back-off.

use std::{fmt, time::Duration};

use super::{RetryBudget, RetryPolicy};

/// Retries errors with a growing wait: `min(sleep × exponent^(n-1), max_sleep)` after attempt `n`.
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
#[doc(alias = "ExceptionRetryPolicy")]
#[derive(Clone)]
#[must_use]
pub struct Backoff<W = AnyError> {
    schedule: Schedule,
    when: W,
}

/// The filter of a [`Backoff`] that retries every error.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AnyError;

#[derive(Clone, Debug)]
struct Schedule {
    max_attempts: u32,
    sleep: Duration,
    exponent: f64,
    max_sleep: Duration,
    jitter: f64,
    budget: Option<RetryBudget>,
}

impl Default for Backoff {
    fn default() -> Self {
        let schedule = Schedule {
            max_attempts: 3,
            sleep: Duration::from_secs(1),
            exponent: 2.0,
            max_sleep: Duration::from_secs(120),
            jitter: 0.0,
            budget: None,
        };
        let when = AnyError;
        Self { schedule, when }
    }
}

impl<W> Backoff<W> {
    /// The most attempts to make, the first included. Default: 3.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn max_attempts(mut self, max_attempts: u32) -> Self {
        assert!(max_attempts > 0, "max_attempts must be at least 1, got 0");
        self.schedule.max_attempts = max_attempts;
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

    /// The longest wait. Default: 120 s.
    pub fn max_sleep(mut self, max_sleep: Duration) -> Self {
        self.schedule.max_sleep = max_sleep;
        self
    }

    /// Takes a random share, up to `fraction`, off each wait, at the cap too. Default: 0.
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

    /// Retries only the errors that `predicate` picks, in place of any earlier one. Default: all.
    pub fn when<E, P: Fn(&E) -> bool>(self, predicate: P) -> Backoff<P> {
        Backoff { schedule: self.schedule, when: predicate }
    }
}

impl Schedule {
    #[inline]
    fn retry_after(&self, attempt: u32, retryable: bool) -> Option<Duration> {
        if let (1, Some(budget)) = (attempt, &self.budget) {
            budget.count_call();
        }
        let allowed = retryable
            && attempt < self.max_attempts
            && self.budget.as_ref().is_none_or(RetryBudget::try_spend);
        allowed.then(|| self.wait_after(attempt))
    }

    fn wait_after(&self, attempt: u32) -> Duration {
        let growth = self.exponent.powf(f64::from(attempt.saturating_sub(1)));
        let wait = scale(self.sleep, growth).min(self.max_sleep);
        scale(wait, 1.0 - self.jitter * fastrand::f64()).min(wait)
    }
}

/// Multiplies, saturating. Zero stays zero, and never stays never.
fn scale(duration: Duration, factor: f64) -> Duration {
    if factor == 1.0 || duration.is_zero() || duration == Duration::MAX {
        return duration;
    }
    Duration::try_from_secs_f64(duration.as_secs_f64() * factor).unwrap_or(Duration::MAX)
}

impl<T, E> RetryPolicy<T, E> for Backoff {
    #[inline]
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration> {
        self.schedule.retry_after(attempt, outcome.is_err())
    }
}

impl<T, E, P: Fn(&E) -> bool> RetryPolicy<T, E> for Backoff<P> {
    #[inline]
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration> {
        let retryable = outcome.as_ref().is_err_and(&self.when);
        self.schedule.retry_after(attempt, retryable)
    }
}

impl<W> fmt::Debug for Backoff<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Backoff").field(&self.schedule).finish()
    }
}
