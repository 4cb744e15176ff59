//! The promises that involve the clock.

use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;

use crate::{
    Fault, FromFault, RetryPolicy,
    call::{Timed, budget},
    retry::{Attempts, Hint, RetryLoop},
    telemetry::{self, MeteredCall},
    time::{InlineTimer, Timer},
    util::opaque_debug,
};

/// The future of [`Promise::within`](super::Promise::within) and
/// [`Promise::by`](super::Promise::by).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Within<A>(#[pin] pub(super) Timed<A>);

impl<A: Future<Output = Result<T, E>>, T, E: FromFault> Future for Within<A> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let Some(outcome) = ready!(self.project().0.poll(cx)) else {
                telemetry::internal_timeout();
                return Poll::Ready(Err(Fault::TimedOut.into()));
            };
            Poll::Ready(outcome)
        })
    }
}

/// Succeeds once `duration` has passed, counted from this call.
///
/// ```
/// # use std::time::Duration;
/// # use taskwright::{Fault, Promise, promise};
/// let later = promise::wait::<Fault>(Duration::from_millis(1)).map(|()| "done");
/// assert_eq!(later.blocking_get(), Ok("done"));
/// ```
#[doc(alias = "sleep")]
pub fn wait<E>(duration: Duration) -> Wait<E> {
    Wait(InlineTimer::after(duration), PhantomData)
}

/// The future of [`wait`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Wait<E>(#[pin] InlineTimer, PhantomData<fn() -> E>);

impl<E> Future for Wait<E> {
    type Output = Result<(), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || self.project().0.poll(cx).map(Ok))
    }
}

/// Calls `f` for each attempt, for as long as `policy` asks. The last outcome is the result.
/// It is returned at once if the next wait would not end before the [deadline](crate::deadline).
///
/// ```
/// # use std::time::Duration;
/// # use taskwright::{Backoff, Promise, promise};
/// let mut attempts = 0;
/// let third_time_lucky = promise::retry(Backoff::default().sleep(Duration::ZERO), || {
///     attempts += 1;
///     async move { if attempts < 3 { Err("not yet") } else { Ok(attempts) } }
/// });
/// assert_eq!(third_time_lucky.blocking_get(), Ok(3));
/// ```
#[doc(alias = "with_retry")]
pub fn retry<P, F, A, T, E>(policy: P, f: F) -> Retry<P, F, A>
where
    P: RetryPolicy<T, E>,
    F: FnMut() -> A,
    A: Future<Output = Result<T, E>>,
{
    Retry(RetryLoop::lazy(Repeat { policy, f }))
}

/// Adapts a policy and a closure to the retry loop.
struct Repeat<P, F> {
    policy: P,
    f: F,
}

impl<P, F, A, T, E> Attempts<A> for Repeat<P, F>
where
    P: RetryPolicy<T, E>,
    F: FnMut() -> A,
    A: Future<Output = Result<T, E>>,
{
    fn start(&mut self) -> A {
        (self.f)()
    }

    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>, hint: Hint) -> Option<Duration> {
        self.policy.retry_after_hint(attempt, outcome, hint)
    }

    fn name(&self) -> &str {
        telemetry::INTERNAL_NAME
    }
}

/// The future of [`retry`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Retry<P, F, A>(#[pin] RetryLoop<Repeat<P, F>, A>);

impl<P, F, A, T, E> Future for Retry<P, F, A>
where
    P: RetryPolicy<T, E>,
    F: FnMut() -> A,
    A: Future<Output = Result<T, E>>,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || self.project().0.poll(cx, &MeteredCall::UNMETERED).report())
    }
}

opaque_debug!(Within<A>, Wait<E>, Retry<P, F, A>);
