//! What a layer tells those around it beside the result of a poll.
//!
//! A fault travels as the caller's error type, which the layers further out cannot look into, and
//! `Pending` does not say what a call waits for. So the context carries the rest.

use std::task::Poll;

use super::context;
use crate::{Fault, FromFault, time::Moment};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Signal {
    #[default]
    None,
    /// With `Pending`: the call waits in one of our queues, so the service has not seen it yet.
    Queued,
    /// With an error.
    Refused(Refusal),
}

/// Why one of our layers ended a call, where that says nothing about the service.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// A queue or a table of keys is full.
    Rejected,
    /// It could not start before its deadline or timeout.
    TooLate,
    /// As that, for a deadline further in, so there is time for another attempt.
    TooLateInside,
    /// It started, and the time that its request named ran out.
    OutOfTime,
    /// No call can go through before this time.
    CircuitOpen(Moment),
    ShutDown,
}

impl Signal {
    /// For the result that this poll gives.
    #[inline]
    pub(crate) fn tell(self) {
        context::with(|context| context.signal.set(self));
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
        (poll(), context::with(|context| context.signal.get()))
    }

    /// Keeps signals from the layers around, until the guard is dropped.
    #[inline]
    pub(crate) fn hide() -> impl Sized {
        context::set(|context| &context.signal, Self::None)
    }

    #[inline]
    pub(crate) fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            Self::None | Self::Queued => None,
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

    /// For a deadline that is earlier than any around it.
    #[inline]
    pub(crate) fn keep_too_late_inside() {
        if context::with(|context| context.signal.get()) == Signal::Refused(Self::TooLate) {
            Self::TooLateInside.tell();
        }
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Rejected => Self::Rejected,
            Refusal::CircuitOpen(_) => Self::CircuitOpen,
            Refusal::TooLate | Refusal::TooLateInside | Refusal::OutOfTime => Self::TimedOut,
            Refusal::ShutDown => Self::Cancelled,
        }
    }
}
