//! Retry in a loop of the user's own.

use std::fmt;

use super::Backoff;
use crate::{
    call::Signal,
    time::{InlineTimer, Timer},
    util::{
        coop, emit,
        setting::{AnyError, DurationFrom, Picks, SeesRetry, Unset},
        unwind,
    },
};

/// The attempts of one piece of work that you retry yourself. See [`Backoff::start`].
#[must_use]
pub struct Retries<W = AnyError, D = Unset, O = Unset> {
    backoff: Backoff<W, D, O>,
    attempts: u32,
}

impl<W: Clone, D: Clone, O: Clone> Backoff<W, D, O> {
    /// Begins to retry in a loop of your own, for work that cannot be a closure: one over
    /// `&mut self`, or a stream that goes on where it broke off.
    ///
    /// ```
    /// use std::io;
    /// use taskwright::Backoff;
    /// # struct Connection;
    /// # impl Connection { async fn send(&mut self, _: &str) -> io::Result<()> { Ok(()) } }
    ///
    /// async fn send(connection: &mut Connection, line: &str) -> io::Result<()> {
    ///     let mut retries = Backoff::default().start();
    ///     while let Err(error) = connection.send(line).await {
    ///         retries.after(error).await?;
    ///     }
    ///     Ok(())
    /// }
    /// ```
    ///
    /// Every setting applies, and so does the [deadline](crate::deadline). To a budget, this is one
    /// call.
    pub fn start(&self) -> Retries<W, D, O> {
        self.count_call();
        Retries { backoff: self.clone(), attempts: 0 }
    }
}

impl<W, D, O> Retries<W, D, O> {
    /// Counts an attempt that failed with `error`, and waits until the next is due.
    ///
    /// # Errors
    ///
    /// Returns `error` at once if there is to be no further attempt.
    ///
    /// # Cancel safety
    ///
    /// The attempt is counted at the first poll. After that, dropping the future only ends the wait.
    pub async fn after<E>(&mut self, error: E) -> Result<(), E>
    where
        W: Picks<E>,
        D: DurationFrom<E>,
        O: SeesRetry<E>,
    {
        self.attempts = self.attempts.saturating_add(1);
        let ask = || self.backoff.after_failure(self.attempts, Some(&error), Signal::NONE);
        let Some(delay) = unwind::contain("retry policy", ask).flatten() else { return Err(error) };
        drop(error);
        emit!(debug, attempt = self.attempts, ?delay, "retrying");
        if delay.is_zero() {
            // Yield, so that a loop whose attempts fail at once cannot monopolize the thread.
            coop::requeue().await
        } else {
            InlineTimer::after(delay).await
        }
        Ok(())
    }

    /// Returns how many attempts have failed since the start, or since the last
    /// [`reset`](Self::reset).
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Starts again from the first attempt, for example after the work has made progress. If an
    /// attempt had failed, a budget counts this as another call.
    pub fn reset(&mut self) {
        if std::mem::take(&mut self.attempts) > 0 {
            self.backoff.count_call();
        }
    }
}

impl<W, D, O> fmt::Debug for Retries<W, D, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Retries").field("attempts", &self.attempts).finish_non_exhaustive()
    }
}
