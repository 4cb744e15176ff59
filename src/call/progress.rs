//! How a call is getting on: the value that each layer gets from the layer inside it, and hands to
//! the one outside.
//!
//! `Future::poll` has room for neither "it waits in a queue" nor a [`Signal`], and a tower layer
//! between two of ours would not pass them on if it had. So they travel in a thread-local. A layer
//! never sees that: [`poll_inner`] turns a poll into a [`Progress`], and [`Progress::report`] turns
//! it back.
//!
//! Invariants:
//! 1. The thread-local is cleared before each poll inward, so what is read after the poll was
//!    written during it.
//! 2. A layer writes it last, just before its `poll` returns. So a side call that the layer or a
//!    destructor makes meanwhile cannot take the place of the layer's own report.

use std::task::{Poll, Waker, ready};

use super::{Marks, Refusal, Signal, Verdict, boundary, budget, neighbours::MarksInside};
use crate::{
    Fault, FromFault,
    util::{Scoped, scoped},
};

/// The result of one poll of a call.
#[must_use = "a layer has to return this, or report it"]
#[repr(u8)] // With a plain tag, the compiler can see through the conversions from and to `Poll`.
pub(crate) enum Progress<T> {
    /// The call waits in one of our queues, so the service has not seen it yet.
    Queued,
    /// The call waits for anything else, which is usually the service.
    Running,
    /// The call has ended, with this result and what is known about it.
    Done(T, Signal),
}

/// The kind of a [`Progress`], as it crosses from one layer to the next.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Report {
    /// No layer is waiting for a report, as at a boundary.
    #[default]
    Nothing,
    /// A layer is polling inward, and none inside it has reported yet.
    Awaited,
    Queued,
    Running,
    Done,
    /// A `DynExecutor`'s own classifier has given a verdict. It runs inside the task, and its signal
    /// is the only one that may come out through the base.
    TaskVerdict,
}

scoped! {
    /// What the layer that was polled last has reported.
    pub(super) LastReport: Report = Report::Nothing;
}

scoped! {
    /// The signal for a result that comes with that report.
    pub(super) LastSignal: Signal = Signal::NONE;
}

/// Polls the future inside a layer.
#[inline(always)]
pub(crate) fn poll_inner<T>(poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
    await_report();
    Progress::of_last_report(poll())
}

#[inline(always)]
pub(super) fn await_report() {
    LastReport::set(Report::Awaited);
    LastSignal::set(Signal::NONE);
    MarksInside::set(Marks::NONE);
}

/// Runs one poll of a layer under tokio's budget, and reports its progress.
///
/// A layer that another is polling leaves the budget to that one, which has just looked at it and
/// will spend a unit for both. The layer's own report ends that, so a service that makes many calls
/// in one poll still yields.
#[inline(always)]
pub(crate) fn poll_layer<T>(waker: &Waker, poll: impl FnOnce() -> Progress<T>) -> Poll<T> {
    let is_outermost = LastReport::get() != Report::Awaited;
    if is_outermost {
        ready!(budget::begin_poll(waker));
    }
    let polled = poll().report();
    if is_outermost && polled.is_ready() {
        budget::consume_once();
    }
    polled
}

/// Polls the task at an executor's base. Of all that the task's own calls report, only
/// [`report_task_verdict`] comes out.
#[inline(always)]
pub(crate) fn poll_task<T>(poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
    let boundary = boundary!(Base);
    let progress = match poll() {
        Poll::Ready(result) if LastReport::get() == Report::TaskVerdict => {
            Progress::Done(result, LastSignal::get())
        }
        polled => Progress::without_signal(polled),
    };
    boundary.leave();
    progress
}

/// Gives a verdict to the result that the current task is about to return.
pub(crate) fn report_task_verdict(verdict: Verdict, is_ok: bool) {
    LastReport::set(Report::TaskVerdict);
    LastSignal::set(Signal::judged(verdict, is_ok));
}

/// Like `ready!`, for a [`Progress`]: gives the result and its signal, or returns from the function.
macro_rules! done {
    ($progress:expr) => {
        match $progress {
            crate::call::Progress::Done(result, signal) => (result, signal),
            crate::call::Progress::Queued => return crate::call::Progress::Queued,
            crate::call::Progress::Running => return crate::call::Progress::Running,
        }
    };
}
pub(crate) use done;

impl<T> Progress<T> {
    #[inline(always)]
    pub(super) fn of_last_report(polled: Poll<T>) -> Self {
        match polled {
            Poll::Ready(result) => Self::Done(result, LastSignal::get()),
            Poll::Pending if LastReport::get() == Report::Queued => Self::Queued,
            Poll::Pending => Self::Running,
        }
    }

    /// The progress of work that is not a call through our layers.
    #[inline(always)]
    pub(crate) fn without_signal(polled: Poll<T>) -> Self {
        match polled {
            Poll::Ready(result) => Self::Done(result, Signal::NONE),
            Poll::Pending => Self::Running,
        }
    }

    /// Changes the result, and keeps its signal.
    #[inline(always)]
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Progress<U> {
        let (result, signal) = done!(self);
        Progress::Done(change(result), signal)
    }

    /// Hands this to the layer outside. It must be the last thing that a `poll` does.
    #[inline(always)]
    pub(crate) fn report(self) -> Poll<T> {
        match self {
            Self::Queued => {
                LastReport::set(Report::Queued);
                // This is read only if something further out gives up on the call now.
                LastSignal::set(Signal::TIMED_OUT_IN_QUEUE);
                Poll::Pending
            }
            Self::Running => {
                LastReport::set(Report::Running);
                LastSignal::set(Signal::NONE);
                Poll::Pending
            }
            Self::Done(result, signal) => {
                LastReport::set(Report::Done);
                LastSignal::set(signal);
                Poll::Ready(result)
            }
        }
    }
}

impl<T, E: FromFault> Progress<Result<T, E>> {
    /// Ends the call with the fault of `refusal`.
    #[inline(always)]
    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self::Done(Err(Fault::from(refusal).into()), Signal::refused(refusal))
    }
}
