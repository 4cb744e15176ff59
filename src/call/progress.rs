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

use std::task::Poll;

use super::{Boundary, Refusal, Signal, Verdict};
use crate::{
    Fault, FromFault,
    util::{Scoped, scoped},
};

/// The result of one poll of a call.
#[must_use = "a layer has to return this, or report it"]
pub(crate) enum Progress<T> {
    /// The call waits in one of our queues, so the service has not seen it yet.
    Queued,
    /// The call waits for anything else, which is usually the service.
    Running,
    /// The call has ended, with this result and what is known about it.
    Done(T, Signal),
}

/// A [`Progress`] without its result, as it crosses from one layer to the next.
#[derive(Clone, Copy, Default)]
pub(super) enum Report {
    /// None of our layers was polled.
    #[default]
    Nothing,
    Queued,
    Running,
    Done(Signal),
    /// The verdict of a `DynExecutor`'s own classifier. That runs inside the task, and is the only
    /// thing that may come out through the base.
    TaskVerdict {
        verdict: Verdict,
        is_ok: bool,
    },
}

scoped! {
    /// What the layer that was polled last has reported.
    pub(super) LastReport: Report = Report::Nothing;
}

/// Polls the future inside a layer.
#[inline(always)]
pub(crate) fn poll_inner<T>(poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
    LastReport::set(Report::Nothing);
    let polled = poll();
    Progress::from_report(polled, LastReport::get())
}

/// Polls the task at an executor's base. Of all that the task's own calls report, only
/// [`report_task_verdict`] comes out.
#[inline(always)]
pub(crate) fn poll_task<T>(poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
    let _boundary = Boundary::Base.enter();
    match (poll(), LastReport::get()) {
        (Poll::Ready(result), Report::TaskVerdict { verdict, is_ok }) => {
            Progress::Done(result, Signal::Judged { verdict, is_ok })
        }
        (polled, _) => Progress::without_signal(polled),
    }
}

/// Gives a verdict to the result that the current task is about to return.
pub(crate) fn report_task_verdict(verdict: Verdict, is_ok: bool) {
    LastReport::set(Report::TaskVerdict { verdict, is_ok });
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
    pub(super) fn from_report(polled: Poll<T>, report: Report) -> Self {
        match (polled, report) {
            (Poll::Ready(result), Report::Done(signal)) => Self::Done(result, signal),
            // Something in between gave up on a call that was still in a queue.
            (Poll::Ready(result), Report::Queued) => {
                Self::Done(result, Signal::TimedOut { in_queue: true })
            }
            (Poll::Pending, Report::Queued) => Self::Queued,
            (polled, _) => Self::without_signal(polled),
        }
    }

    /// The progress of work that is not a call through our layers.
    #[inline(always)]
    pub(crate) fn without_signal(polled: Poll<T>) -> Self {
        match polled {
            Poll::Ready(result) => Self::Done(result, Signal::None),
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
        let (polled, report) = match self {
            Self::Queued => (Poll::Pending, Report::Queued),
            Self::Running => (Poll::Pending, Report::Running),
            Self::Done(result, signal) => (Poll::Ready(result), Report::Done(signal)),
        };
        LastReport::set(report);
        polled
    }
}

impl<T, E: FromFault> Progress<Result<T, E>> {
    /// Ends the call with the fault of `refusal`.
    #[cold]
    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self::Done(Err(Fault::from(refusal).into()), Signal::Refused(refusal))
    }
}
