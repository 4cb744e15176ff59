//! The old way to signal, for the layers that do not return a `Progress` yet.

use std::task::Poll;

use super::{
    Refusal, Signal,
    progress::{LastReport, Report},
};
use crate::{Fault, FromFault, util::Scoped};

impl Signal {
    pub(crate) fn tell(self) {
        LastReport::set(if self == Self::Queued { Report::Queued } else { Report::Done(self) });
    }

    pub(crate) fn queued_until<T>(turn: Poll<T>) -> Poll<T> {
        if turn.is_pending() {
            Self::Queued.tell();
        }
        turn
    }

    pub(crate) fn during<T>(poll: impl FnOnce() -> T) -> (T, Self) {
        Self::None.tell();
        (poll(), Self::told())
    }

    pub(crate) fn told() -> Self {
        match LastReport::get() {
            Report::Queued => Self::Queued,
            Report::Done(signal) => signal,
            _ => Self::None,
        }
    }

    pub(crate) fn hide() -> impl Sized {
        LastReport::scope(Report::Nothing)
    }

    pub(crate) fn forget_verdict() {
        if Self::told().verdict().is_some() {
            Self::None.tell();
        }
    }
}

impl Refusal {
    pub(crate) fn into_error<E: FromFault>(self) -> E {
        Signal::Refused(self).tell();
        Fault::from(self).into()
    }
}
