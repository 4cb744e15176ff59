//! What a call's outcome says about the service, for the breaker and the adaptive limit.

use std::task::Poll;

use crate::{call::Refusal, time, util::setting::Picks};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    Bad,
}

/// Runs one poll. A call that our own layers refused, or whose caller's deadline ran out, says
/// nothing. An error that `when` does not pick is an answer like any other.
#[inline]
pub(super) fn poll_health<T, E>(
    when: &impl Picks<E>,
    poll: impl FnOnce() -> Poll<Result<T, E>>,
) -> Poll<(Result<T, E>, Option<Health>)> {
    let (polled, refusal) = Refusal::during(poll);
    polled.map(|outcome| {
        let health = match &outcome {
            _ if refusal.is_some() => None,
            Err(_) if time::deadline_has_passed() => None,
            Err(error) if when.picks(error) => Some(Health::Bad),
            _ => Some(Health::Good),
        };
        (outcome, health)
    })
}
