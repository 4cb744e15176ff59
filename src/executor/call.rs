//! One accepted call, from admission to its end.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;
use tokio::runtime;

use crate::{
    FromFault,
    call::{Carried, InFlight, Refusal, Signal, budget},
    util::{Rare, opaque_debug, unwind},
};

/// The future of [`Executor::run`](super::Executor::run), and of an executor as a tower service.
///
/// Shutdown waits for it until it ends or is dropped. A panic while it is polled becomes
/// `Fault::Panicked`.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct CallFuture<F> {
    /// `None` if the call was refused.
    #[pin]
    work: Option<F>,
    runtime: Rare<runtime::Handle>,
    options: Carried,
    /// Whether it was called as a tower service, and so is one with the layers around it.
    is_in_stack: bool,
    // Declared last, so that the work is gone before shutdown stops waiting.
    in_flight: Option<InFlight>,
}

impl<F> CallFuture<F> {
    /// Makes the call if it was admitted with a guard. Without options of its own, it is part of a
    /// tower stack.
    #[inline]
    pub(super) fn new(
        in_flight: Option<InFlight>,
        runtime: Option<&runtime::Handle>,
        own_options: Option<Carried>,
        call: impl FnOnce() -> F,
    ) -> Self {
        let is_in_stack = own_options.is_none();
        let mut options = own_options.unwrap_or_else(Carried::inherit);
        if in_flight.is_none() {
            return Self { work: None, runtime: Rare::NONE, options, is_in_stack, in_flight };
        }
        let _entered = crate::util::runtime::ensure(runtime);
        let work = Some(options.in_force(call));
        Self { work, runtime: runtime.cloned().into(), options, is_in_stack, in_flight }
    }
}

impl<F, T, E> CallFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    #[inline]
    fn poll_keeping_guard(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<(Result<T, E>, Option<InFlight>)> {
        let mut this = self.project();
        let _hidden = (!*this.is_in_stack).then(Signal::hide);
        let _entered = crate::util::runtime::ensure(this.runtime.as_ref());
        let (Some(work), Some(in_flight)) = (this.work.as_mut().as_pin_mut(), &mut *this.in_flight)
        else {
            return Poll::Ready((Err(Refusal::Closed.into_error()), None));
        };
        let polled = if in_flight.aborts() > 0 {
            Poll::Pending
        } else {
            this.options.in_force(|| unwind::catch_poll(|| work.poll(cx)))
        };
        let outcome = match polled {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => {
                ready!(in_flight.poll_abort(cx, 0));
                Err(Refusal::ShutDown.into_error())
            }
        };
        unwind::contain("drop", || this.work.set(None));
        Poll::Ready((outcome, this.in_flight.take()))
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
        budget::poll(cx.waker(), || {
            self.poll_keeping_guard(cx).map(|(outcome, _in_flight)| outcome)
        })
    }
}

/// A call behind a handle, which drops the guard itself once the outcome can be seen.
#[pin_project]
pub(super) struct Submitted<F>(#[pin] pub(super) CallFuture<F>);

impl<F, T, E> Future for Submitted<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = (Result<T, E>, Option<InFlight>);

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll_keeping_guard(cx)
    }
}

opaque_debug!(CallFuture<F>);
