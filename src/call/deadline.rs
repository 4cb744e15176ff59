//! The deadline in the context.

use tokio::time::Instant;

use crate::util::{Scoped, scoped};

scoped! {
    /// The earliest. Reaches into the user's future, submitted work, a pool's closure and a worker
    /// process, but not into what outlives its caller.
    pub(super) Deadline: Option<Instant> = None;
}

#[inline]
pub(crate) fn current_deadline() -> Option<Instant> {
    Deadline::get()
}

/// For work that is about to start, which it must not if this is true.
#[inline]
pub(crate) fn deadline_has_passed() -> bool {
    current_deadline().is_some_and(|at| at <= Instant::now())
}

/// Puts `at` in force, whatever was, until the guard is dropped.
#[inline]
pub(crate) fn replace_deadline(at: Option<Instant>) -> impl Sized {
    Deadline::scope(at)
}

/// Puts `at` in force, unless an earlier one is, until the guard is dropped.
#[inline]
pub(crate) fn tighten_deadline(at: Option<Instant>) -> impl Sized {
    replace_deadline(current_deadline().into_iter().chain(at).min())
}
