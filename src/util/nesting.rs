//! Keeps the stack flat when dropping one piece of work drops the next.
//!
//! A few levels are dropped in place. Deeper ones wait until the outermost has ended, and are then
//! dropped from there, before it returns.

use std::cell::{Cell, RefCell};

use crate::util::sync::per_thread;

const MOST_LEVELS: u8 = 16;

per_thread! {
    static DEPTH: Cell<(u8, bool)> = Cell::new((0, false));
}

per_thread! {
    static DEFERRED: RefCell<Vec<Box<dyn FnOnce()>>> = RefCell::new(Vec::new());
}

/// Counts one level until it is dropped.
pub(crate) struct Level(());

/// `None` if the caller has to [`defer`] its drop.
#[inline]
pub(crate) fn enter() -> Option<Level> {
    let (depth, has_deferred) = DEPTH.with(Cell::get);
    (depth < MOST_LEVELS).then(|| {
        DEPTH.with(|own| own.set((depth + 1, has_deferred)));
        Level(())
    })
}

#[cold]
pub(crate) fn defer(step: impl FnOnce() + 'static) {
    DEPTH.with(|own| own.update(|(depth, _)| (depth, true)));
    // That fails only while the thread exits, and then drops what the step holds.
    let _ = DEFERRED.try_with(|steps| steps.borrow_mut().push(Box::new(step)));
}

impl Drop for Level {
    #[inline]
    fn drop(&mut self) {
        if DEPTH.with(Cell::get) == (1, true) {
            while let Ok(Some(step)) = DEFERRED.try_with(|steps| steps.borrow_mut().pop()) {
                step();
            }
        }
        DEPTH
            .with(|own| own.update(|(depth, has_deferred)| (depth - 1, has_deferred && depth > 1)));
    }
}
