//! What a call's outcome says about the service, for the breaker and the adaptive limit.

use crate::{
    call::{self, Refusal, Signal},
    util::setting::Picks,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    Bad,
    /// It was dropped, or its caller's deadline ran out. That may be the fault of either side.
    Abandoned,
    /// One of our own layers refused it.
    Unknown,
}

impl Health {
    /// An error that `when` does not pick is an answer like any other.
    #[inline]
    pub(super) fn of<T, E>(outcome: &Result<T, E>, signal: Signal, when: &impl Picks<E>) -> Self {
        match (outcome, signal.refusal()) {
            (_, Some(Refusal::OutOfTime)) => Self::Abandoned,
            (_, Some(_)) => Self::Unknown,
            (Err(_), None) if call::deadline_has_passed() => Self::Abandoned,
            (Err(error), None) if when.picks(error) => Self::Bad,
            _ => Self::Good,
        }
    }
}
