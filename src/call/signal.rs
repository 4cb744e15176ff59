//! What a layer tells those around it beside the result of a poll.
//!
//! A fault travels as the caller's error type, which the layers further out cannot look into, and
//! `Pending` does not say what a call waits for. So the context carries the rest.

use std::task::Poll;

use super::Refusal;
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

    /// Keeps signals from the layers around, until the guard is dropped.
    #[inline]
    pub(crate) fn hide() -> impl Sized {
        Told::scope(Self::None)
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
}
