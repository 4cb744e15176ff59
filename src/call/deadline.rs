//! The deadline of the current call.

use tokio::time::Instant;

use crate::util::{Scoped, scoped};

scoped! {
    /// The earliest deadline. It reaches into the user's future, submitted work, a pool's closure
    /// and a worker process, but not into what outlives its caller.
    pub(super) Deadline: Option<Instant> = None;
}

#[inline]
pub(crate) fn current_deadline() -> Option<Instant> {
    Deadline::get()
}

/// Returns whether the current deadline has passed, in which case no work may start.
#[inline]
pub(crate) fn deadline_has_passed() -> bool {
    current_deadline().is_some_and(|at| at <= Instant::now())
}

/// Makes `at` the current deadline until the guard is dropped, even if the old one is earlier.
#[inline]
pub(crate) fn replace_deadline(at: Option<Instant>) -> impl Sized {
    Deadline::scope(at)
}

/// Makes `at` the current deadline until the guard is dropped, unless the old one is earlier.
#[inline]
pub(crate) fn tighten_deadline(at: Option<Instant>) -> impl Sized {
    replace_deadline(current_deadline().into_iter().chain(at).min())
}
