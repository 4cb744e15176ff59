//! What a layer tells those around it beside the result of a poll.
//!
//! A fault travels as the caller's error type, which the layers further out cannot look into, and
//! `Pending` does not say what a call waits for. So the context carries the rest.

use std::task::Poll;

use super::{Refusal, Verdict};
use crate::{
    Fault, FromFault,
    util::{Scoped, scoped},
};

scoped! {
    /// Goes up. One in a user's future stops at the base, and one under `run` or `submit` there.
    Told: Signal = Signal::None;
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Signal {
    #[default]
    None,
    /// With `Pending`: the call waits in one of our queues, so the service has not seen it yet.
    Queued,
    /// With an error.
    Refused(Refusal),
    /// With an outcome that `is_ok` or not. A layer in between may have changed that.
    Judged { verdict: Verdict, is_ok: bool },
    /// The same from a `DynExecutor`'s task, which alone may pass the base.
    JudgedByTask { verdict: Verdict, is_ok: bool },
}

impl Signal {
    /// For the result that this poll gives.
    #[inline]
    pub(crate) fn tell(self) {
        Told::set(self);
    }

    /// Passes on the poll of a place in a queue.
    pub(crate) fn queued_until<T>(turn: Poll<T>) -> Poll<T> {
        if turn.is_pending() {
            Self::Queued.tell();
        }
        turn
    }

    /// Runs one poll, and gives what a layer has told in it.
    #[inline]
    pub(crate) fn during<T>(poll: impl FnOnce() -> T) -> (T, Self) {
        Self::None.tell();
        (poll(), Told::get())
    }

    /// Since `hide`, or the last `Signal::None.tell()`. On a hot path that costs less than `during`.
    #[inline]
    pub(crate) fn told() -> Self {
        Told::get()
    }

    /// Keeps signals from the layers around, until the guard is dropped.
    #[inline]
    pub(crate) fn hide() -> impl Sized {
        Told::scope(Self::None)
    }

    #[inline]
    pub(crate) fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// On the attempt, whatever has become of its outcome.
    #[inline]
    pub(crate) fn verdict(self) -> Option<Verdict> {
        match self {
            Self::Judged { verdict, .. } => Some(verdict),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn verdict_on<T, E>(self, outcome: &Result<T, E>) -> Option<Verdict> {
        match self {
            Self::Judged { verdict, is_ok } if is_ok == outcome.is_ok() => Some(verdict),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn is_failure<T, E>(self, outcome: &Result<T, E>) -> bool {
        self.verdict_on(outcome).map_or(outcome.is_err(), |verdict| verdict != Verdict::Answered)
    }

    /// For the base, as its task ends: drops the guard that hides signals, and lets the task's own
    /// verdict through.
    #[inline]
    pub(crate) fn pass_base(hidden: impl Sized) {
        if let Self::JudgedByTask { verdict, is_ok } = Told::get() {
            drop(hidden);
            Self::Judged { verdict, is_ok }.tell();
        }
    }

    /// For a layer that gives another outcome in place of the one that was judged.
    pub(crate) fn forget_verdict() {
        if Told::get().verdict().is_some() {
            Self::None.tell();
        }
    }
}

impl Refusal {
    #[inline]
    pub(crate) fn tell(self) {
        Signal::Refused(self).tell();
    }

    /// For the poll that gives this error.
    #[cold]
    pub(crate) fn into_error<E: FromFault>(self) -> E {
        self.tell();
        Fault::from(self).into()
    }
}
