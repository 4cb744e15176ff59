//! The decision to try again.

use std::{sync::Arc, time::Duration};

use crate::{call::Signal, util::opaque_debug};

/// Decides whether to make another attempt, and when.
///
/// [`Backoff`](crate::Backoff) is the ready-made one, and the only one that sees a
/// [`Verdict`](crate::Verdict): not if a policy of yours wraps it. Closures are policies too, if their
/// arguments are annotated:
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Executor, Fault};
///
/// let until_ready = |attempt: u32, outcome: &Result<u16, Fault>| {
///     (attempt < 5 && *outcome == Ok(503)).then_some(Duration::from_millis(200))
/// };
/// let executor = Executor::tokio().with_retry(until_ready);
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a retry policy for outcomes of type `Result<{T}, {E}>`",
    note = "use `Backoff`, or a closure `|attempt: u32, outcome: &Result<T, E>| -> Option<Duration>`"
)]
pub trait RetryPolicy<T, E> {
    /// The wait before the next attempt, or `None` to return `outcome` to the caller.
    ///
    /// It is asked after every attempt, successful ones too; the first is number 1. If it panics,
    /// that is logged and `outcome` is returned.
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration>;

    /// As `retry_after`, with what the layers inside know of the attempt.
    #[doc(hidden)]
    fn retry_after_hint(&self, attempt: u32, outcome: &Result<T, E>, _: Hint) -> Option<Duration> {
        self.retry_after(attempt, outcome)
    }
}

/// What the inner layers know of an attempt. Only this crate can name or make one.
#[derive(Clone, Copy, Default)]
pub struct Hint(pub(crate) Signal);

opaque_debug!(Hint);

impl<T, E, F> RetryPolicy<T, E> for F
where
    F: Fn(u32, &Result<T, E>) -> Option<Duration>,
{
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration> {
        self(attempt, outcome)
    }
}

/// Lets a policy be shared, or chosen at run time as `Arc<dyn RetryPolicy<T, E> + Send +
/// Sync>`.
impl<T, E, P: RetryPolicy<T, E> + ?Sized> RetryPolicy<T, E> for Arc<P> {
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>) -> Option<Duration> {
        P::retry_after(self, attempt, outcome)
    }

    fn retry_after_hint(
        &self,
        attempt: u32,
        outcome: &Result<T, E>,
        hint: Hint,
    ) -> Option<Duration> {
        P::retry_after_hint(self, attempt, outcome, hint)
    }
}
