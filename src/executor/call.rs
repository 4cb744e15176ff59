//! One accepted call, from admission to its end.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;
use tokio::runtime;

use crate::{
    FromFault,
    call::{CallOptions, InFlight, Progress, Refusal, Role, boundary, budget, done},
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
    options: CallOptions,
    caller: Caller,
    // Declared last, so that the work is gone before shutdown stops waiting.
    in_flight: Option<InFlight>,
}

/// How the call was made.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    /// Through `Service::call`, so it is part of the tower stack around the executor.
    Stack,
    /// With `run` or `submit`.
    Direct,
    /// With `run_holding`.
    Holding,
}

impl<F> CallFuture<F> {
    /// Makes the call if it was admitted, which `in_flight` shows. Without options of its own, it is
    /// part of a tower stack.
    #[inline]
    pub(super) fn new(
        in_flight: Option<InFlight>,
        runtime: Option<&runtime::Handle>,
        own_options: Option<CallOptions>,
        call: impl FnOnce() -> F,
    ) -> Self {
        let (caller, mut options) = match own_options {
            Some(options) => (Caller::Direct, options),
            None => (Caller::Stack, CallOptions::inherit()),
        };
        if in_flight.is_none() {
            return Self { work: None, runtime: Rare::NONE, options, caller, in_flight };
        }
        let _entered = crate::util::runtime::ensure(runtime);
        // Nothing is reported during `call`, so of the boundary only this part is needed.
        let _roles = Role::hide_if(caller != Caller::Stack);
        let work = Some(options.enter(call));
        Self { work, runtime: runtime.cloned().into(), options, caller, in_flight }
    }

    /// Makes the limits keep the slots of the value, for a [`Holding`](super::Holding) to collect.
    pub(super) fn holding(mut self) -> Self {
        self.caller = Caller::Holding;
        self
    }
}

impl<F, T, E> CallFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    /// Leaves the guard that keeps shutdown waiting for the caller to take.
    #[inline(always)]
    fn poll_keeping_guard(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        let boundary = if self.caller == Caller::Stack { None } else { Some(boundary!(Call)) };
        if self.caller == Caller::Holding {
            // The boundary takes the role off again.
            std::mem::forget(Role::COLLECTS_SLOTS.enter());
        }
        let polled = self.poll_work(cx).report();
        if let Some(boundary) = boundary {
            boundary.leave();
        }
        polled
    }

    #[inline(always)]
    fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Progress<Result<T, E>> {
        let mut this = self.project();
        let _entered = crate::util::runtime::ensure(this.runtime.as_ref());
        let (Some(work), Some(in_flight)) = (this.work.as_mut().as_pin_mut(), this.in_flight)
        else {
            return Progress::refused(Refusal::Closed);
        };
        // Once a shutdown has timed out, nothing more of the work may run.
        let progress = if in_flight.aborts() > 0 {
            Progress::Running
        } else {
            this.options.poll(|| unwind::catch_poll(|| work.poll(cx)))
        };
        let (outcome, signal) = match progress {
            Progress::Done(outcome, signal) => (outcome, signal),
            _ if in_flight.poll_abort(cx, 0).is_ready() => {
                done!(Progress::refused(Refusal::ShutDown))
            }
            Progress::Queued => return Progress::Queued,
            Progress::Running => return Progress::Running,
        };
        unwind::contain("drop", || this.work.set(None));
        Progress::Done(outcome, signal)
    }
}

impl<F, T, E> Future for CallFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let outcome = ready!(self.as_mut().poll_keeping_guard(cx));
            *self.project().in_flight = None;
            Poll::Ready(outcome)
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
        let mut call = self.project().0;
        let outcome = ready!(call.as_mut().poll_keeping_guard(cx));
        Poll::Ready((outcome, call.project().in_flight.take()))
    }
}

opaque_debug!(CallFuture<F>);
