//! Keeps the stack flat when dropping one piece of work drops the next.
//!
//! A few levels are dropped in place. Deeper ones wait until the outermost has ended, and are then
//! dropped from there, before it returns.

use std::{
    cell::RefCell,
    mem::{self, ManuallyDrop},
};

use crate::util::per_thread;

const MAX_DEPTH: u8 = 16;

struct Nesting {
    depth: u8,
    deferred: Vec<Box<dyn FnOnce()>>,
}

// Empty between drops, so it needs no destructor and works while the thread exits.
per_thread! {
    static NESTING: RefCell<ManuallyDrop<Nesting>> =
        RefCell::new(ManuallyDrop::new(Nesting { depth: 0, deferred: Vec::new() }));
}

fn with<T>(f: impl FnOnce(&mut Nesting) -> T) -> T {
    NESTING.with(|nesting| f(&mut nesting.borrow_mut()))
}

/// Counts one level until it is dropped.
pub(crate) struct Depth(());

/// Enters one level of nested drops. Returns `None` if that is too deep, and the caller has to
/// [`defer`] its drop.
#[inline]
pub(crate) fn enter() -> Option<Depth> {
    with(|nesting| {
        if nesting.depth >= MAX_DEPTH {
            return None;
        }
        nesting.depth += 1;
        Some(Depth(()))
    })
}

/// Runs `step` when the outermost level ends.
#[cold]
pub(crate) fn defer(step: impl FnOnce() + 'static) {
    with(|nesting| nesting.deferred.push(Box::new(step)));
}

impl Drop for Depth {
    #[inline]
    fn drop(&mut self) {
        // Only the outermost level runs the deferred steps. It stays counted meanwhile, so the
        // steps that they defer in turn come back to this loop instead of nesting.
        let is_due = |nesting: &Nesting| nesting.depth == 1 && !nesting.deferred.is_empty();
        while let Some(steps) =
            with(|nesting| is_due(nesting).then(|| mem::take(&mut nesting.deferred)))
        {
            for step in steps {
                step();
            }
        }
        with(|nesting| nesting.depth -= 1);
    }
}
