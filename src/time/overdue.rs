//! Keeps queued work from starting under a deadline that has passed.
//!
//! Work is polled before its deadline is, so that a ready outcome wins. When many queued calls
//! expire together, each would hand its slot to the next, which would start only to be dropped.

use std::cell::Cell;

use tokio::time::Instant;

#[derive(Clone, Copy)]
struct InForce {
    deadline: Option<Instant>,
    held_work_back: bool,
}

thread_local! {
    static IN_FORCE: Cell<InForce> = const { Cell::new(InForce { deadline: None, held_work_back: false }) };
}

/// Keeps a deadline in force for one poll.
pub(super) struct Scope {
    deadline: Instant,
    outer: Option<Instant>,
}

impl Scope {
    #[inline]
    pub(super) fn enter(deadline: Instant) -> Self {
        let in_force = IN_FORCE.get();
        let earliest = in_force.deadline.map_or(deadline, |outer| outer.min(deadline));
        IN_FORCE.set(InForce { deadline: Some(earliest), ..in_force });
        Self { deadline, outer: in_force.deadline }
    }

    /// Whether work was held back, and this deadline has passed.
    pub(super) fn is_overdue(&self) -> bool {
        IN_FORCE.get().held_work_back && self.deadline <= Instant::now()
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        let held_work_back = self.outer.is_some() && IN_FORCE.get().held_work_back;
        IN_FORCE.set(InForce { deadline: self.outer, held_work_back });
    }
}

/// For work that is about to start. If this is true it must stay pending, and wake itself in case
/// it outlives the deadline's future.
pub(crate) fn is_overdue() -> bool {
    let in_force = IN_FORCE.get();
    let overdue = in_force.deadline.is_some_and(|deadline| deadline <= Instant::now());
    IN_FORCE.set(InForce { held_work_back: in_force.held_work_back || overdue, ..in_force });
    overdue
}
