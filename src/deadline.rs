//! One time limit for all that a piece of work does.
//!
//! A timeout is private to its layer. A deadline is known to everything inside it: retry does not
//! sleep into it, queued work does not start after it, and your code can pass it on.
//!
//! ```
//! use std::time::Duration;
//! use taskwright::{Backoff, Executor, deadline};
//!
//! # #[tokio::main] async fn main() {
//! let executor = Executor::tokio().with_retry(Backoff::default().sleep(Duration::from_secs(60)));
//! let outcome: anyhow::Result<()> = deadline::scope(Duration::from_secs(30), async {
//!     assert!(deadline::remaining().unwrap() <= Duration::from_secs(30));
//!     executor.run(|| async { anyhow::bail!("HTTP 500") }).await
//! })
//! .await;
//!
//! // The back-off would not fit, so the real error comes at once.
//! assert_eq!(outcome.unwrap_err().to_string(), "HTTP 500");
//! # }
//! ```
//!
//! [`scope`] sets one for any future, and [`DeadlineLayer`](crate::layer::DeadlineLayer) for each
//! call. Of nested deadlines the earliest holds.
//!
//! | It reaches | It does not reach |
//! |---|---|
//! | the future, and all that it awaits | jobs, and a scheduler's exception handler |
//! | calls made there with `run`, `call` or `submit` | `Promise::spawn`, `no_cancel`, `share` and `tokio::spawn` |
//! | their closures on a pool, and their tasks in a process | the poll layer's two functions |
//!
//! Submitted work ends at the deadline even if its handle was detached. To let work outlive the
//! deadline, spawn a future that makes the call.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio::time::Instant;

use crate::{
    Fault, FromFault,
    call::{UnderDeadline, budget, current_deadline},
    telemetry,
    time::{InlineTimer, Timer},
    util::opaque_debug,
};

/// The time until the current deadline: zero once it has passed, `None` if there is none.
///
/// Send it along with a request, so that the server can stop when its answer is of no more use.
/// A client library that keeps a timer for that header, as tonic does, may then expire first and
/// give its own error.
pub fn remaining() -> Option<Duration> {
    current_deadline().map(|at| at.saturating_duration_since(Instant::now()))
}

/// Runs `future` under a deadline, `duration` from this call. `Duration::MAX` sets none.
///
/// `submit` starts its work when it is called, and so does `run` on a pool. For that work to be under
/// the deadline, make the call inside an `async` block here.
///
/// # Errors
///
/// The future's own, or `TimedOut` at the deadline, when the future is dropped. An outcome that is
/// ready wins, but a future is not started after its deadline.
pub fn scope<F, T, E>(duration: Duration, future: F) -> Scope<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    Scope(UnderDeadline::new(InlineTimer::after(duration), Some(future), false))
}

/// The future of [`scope`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Scope<F>(#[pin] UnderDeadline<F, InlineTimer>);

impl<F> Scope<F> {
    pub(crate) fn until(at: Instant, future: F) -> Self {
        Self(UnderDeadline::new(InlineTimer::at(Some(at)), Some(future), false))
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: FromFault> Future for Scope<F> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let in_time = ready!(self.project().0.poll(cx)).ok_or(Fault::TimedOut);
            Poll::Ready(in_time.inspect_err(|_| telemetry::internal_timeout())?)
        })
    }
}

opaque_debug!(Scope<F>);
