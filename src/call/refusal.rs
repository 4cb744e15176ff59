//! A call that one of our layers ended for a reason that says nothing about the service.
//!
//! Its fault travels as the caller's error type, which the layers further out cannot look into. So
//! the context tells them.

use super::context;
use crate::{Fault, FromFault};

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
    CircuitOpen,
    ShutDown,
}

impl Refusal {
    /// For the poll that gives this error.
    #[cold]
    pub(crate) fn into_error<E: FromFault>(self) -> E {
        Self::tell(Some(self));
        Fault::from(self).into()
    }

    /// Says whether the outcome that this poll gives is a refusal.
    #[inline]
    pub(crate) fn tell(refusal: Option<Self>) {
        context::with(|context| context.refusal.set(refusal));
    }

    /// For a deadline that is earlier than any around it.
    #[inline]
    pub(crate) fn keep_too_late_inside() {
        context::with(|context| {
            if context.refusal.get() == Some(Self::TooLate) {
                context.refusal.set(Some(Self::TooLateInside));
            }
        });
    }

    /// Keeps refusals from the layers around, until the guard is dropped.
    #[inline]
    pub(crate) fn hide() -> impl Sized {
        context::set(|context| &context.refusal, None)
    }

    /// Runs one poll, and says whether a layer refused the call in it.
    #[inline]
    pub(crate) fn during<T>(poll: impl FnOnce() -> T) -> (T, Option<Self>) {
        Self::tell(None);
        (poll(), context::with(|context| context.refusal.get()))
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Rejected => Self::Rejected,
            Refusal::CircuitOpen => Self::CircuitOpen,
            Refusal::TooLate | Refusal::TooLateInside | Refusal::OutOfTime => Self::TimedOut,
            Refusal::ShutDown => Self::Cancelled,
        }
    }
}
