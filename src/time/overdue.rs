//! Keeps queued work from starting under a timeout that has expired.
//!
//! Work is polled before its timer is, so that a ready outcome wins. When many queued calls
//! expire together, each would hand its slot to the next, which would start only to be dropped.

use tokio::time::Instant;

use crate::call::context;

/// Polls `work` under a timeout that expires `at`. Also says whether it has, with work held back.
#[inline]
pub(super) fn watch<T>(at: Option<Instant>, work: impl FnOnce() -> T) -> (T, bool) {
    let _in_force = at.map(|at| {
        let outer = context::with(|context| context.expiry.get());
        (
            outer.is_none().then(|| context::set(|context| &context.held_back, false)),
            context::set(|context| &context.expiry, Some(outer.map_or(at, |outer| outer.min(at)))),
        )
    });
    // Called in one place, so that it is inlined.
    let output = work();
    (output, at.is_some_and(|at| has_held_back() && at <= Instant::now()))
}

/// For work that is about to start. If this is true it must not, and the timeout will fire.
pub(crate) fn is_overdue() -> bool {
    context::with(|context| {
        let is_overdue = context.expiry.get().is_some_and(|at| at <= Instant::now());
        context.held_back.update(|held_back| held_back || is_overdue);
        is_overdue
    })
}

/// Whether work has been held back since the outermost timeout began this poll.
pub(crate) fn has_held_back() -> bool {
    context::with(|context| context.held_back.get())
}
