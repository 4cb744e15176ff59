//! What a call's outcome says about the service, for the breaker and the adaptive limit.

use crate::{
    Verdict,
    call::{self, Refusal, Signal},
    util::setting::Picks,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    Bad,
    /// The call was dropped, or its caller's deadline ran out. That may be the fault of either side.
    Abandoned,
    /// One of our own layers refused the call.
    Unknown,
}

impl Health {
    /// An error that `when` does not pick is an answer like any other. `if_throttled` is what the
    /// layer makes of the verdict `Throttled`.
    #[inline(always)]
    pub(super) fn of<T, E>(
        outcome: &Result<T, E>,
        signal: Signal,
        when: &impl Picks<E>,
        if_throttled: Self,
    ) -> Self {
        if outcome.is_ok() && !signal.is_refusal() && !signal.calls_value_a_failure() {
            Self::Good
        } else {
            Self::of_trouble(outcome, signal, when, if_throttled)
        }
    }

    #[cold]
    fn of_trouble<T, E>(
        outcome: &Result<T, E>,
        signal: Signal,
        when: &impl Picks<E>,
        if_throttled: Self,
    ) -> Self {
        let is_picked = match (outcome, signal.refusal()) {
            (_, Some(Refusal::OutOfTime)) => return Self::Abandoned,
            (_, Some(_)) => return Self::Unknown,
            (Err(_), None) if call::deadline_has_passed() => return Self::Abandoned,
            (Err(error), None) => when.picks(error),
            (Ok(_), None) => None,
        };
        match (is_picked, signal.verdict_on(outcome)) {
            (None, Some(Verdict::Throttled(_))) => if_throttled,
            _ if is_picked.unwrap_or_else(|| signal.is_failure(outcome)) => Self::Bad,
            _ => Self::Good,
        }
    }
}
