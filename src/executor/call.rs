//! One accepted call, from admission to its end.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;
use tokio::runtime;

use crate::{
    Fault, FromFault,
    call::lifecycle::Hold,
    util::{coop, opaque::opaque_debug, unwind},
};

/// The future of an [`Executor`](super::Executor) used as a tower service.
///
/// Shutdown waits for it until it ends or is dropped. A panic while it is polled becomes
/// `Fault::Panicked`.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct CallFuture<F> {
    /// `None` if the call was refused.
    #[pin]
    work: Option<F>,
    runtime: Option<runtime::Handle>,
    // Declared last, so that the work is gone before shutdown stops waiting.
    hold: Option<Hold>,
}

impl<F> CallFuture<F> {
    /// Makes the call if it was admitted with a `hold`.
    #[inline]
    pub(super) fn new(
        hold: Option<Hold>,
        runtime: Option<&runtime::Handle>,
        call: impl FnOnce() -> F,
    ) -> Self {
        if hold.is_none() {
            return Self { work: None, runtime: None, hold };
        }
        let _entered = crate::util::runtime::ensure(runtime);
        Self { runtime: runtime.cloned(), hold, work: Some(call()) }
    }
}

impl<F, T, E> CallFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    #[inline]
    fn poll_with_hold(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<(Result<T, E>, Option<Hold>)> {
        let mut this = self.project();
        let _entered = crate::util::runtime::ensure(this.runtime.as_ref());
        let (Some(work), Some(hold)) = (this.work.as_mut().as_pin_mut(), &mut *this.hold) else {
            return Poll::Ready((Err(Fault::Closed.into()), None));
        };
        let polled =
            if hold.aborts() > 0 { Poll::Pending } else { unwind::catch_poll(|| work.poll(cx)) };
        let outcome = match polled {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => {
                ready!(hold.poll_abort(cx, 0));
                Err(Fault::Cancelled.into())
            }
        };
        unwind::contain("drop", || this.work.set(None));
        Poll::Ready((outcome, this.hold.take()))
    }
}

impl<F, T, E> Future for CallFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        coop::poll(cx.waker(), || self.poll_with_hold(cx).map(|(outcome, _hold)| outcome))
    }
}

/// A call behind a handle, which releases the hold itself once the outcome can be seen.
#[pin_project]
pub(super) struct Submitted<F>(#[pin] pub(super) CallFuture<F>);

impl<F, T, E> Future for Submitted<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = (Result<T, E>, Option<Hold>);

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll_with_hold(cx)
    }
}

opaque_debug!(CallFuture<F>);
