//! Carries the question of `Handle::cancel` down a stack of futures, and the answer back up.
//!
//! The question travels with a poll, in a thread-local, so it crosses layers that know nothing
//! of it. A future that may refuse says so whenever it is created or left pending. Work without
//! such a future is dropped unasked.

use std::{
    cell::{Cell, RefCell},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use crate::sync::per_thread;

/// What the handle wants of the work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wish {
    Run,
    /// Stop if you can.
    Cancel,
    /// Cancelling was refused: finish this attempt, but start no other.
    Finish,
}

/// What the work said during one poll. The strongest answer counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) enum Answer {
    #[default]
    NoObjection,
    AskFirst,
    Deciding,
    Refused,
}

/// Raised when a handle aborts. Its work is dropped on the spot unless another thread is polling
/// it just then, and must not leave a queue in that moment either.
#[derive(Clone, Default)]
pub(crate) struct AbortFlag(Arc<AtomicBool>);

impl AbortFlag {
    pub(crate) fn raise(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// What a handle has learnt of its work.
#[derive(Default)]
pub(crate) struct Heard {
    pub(crate) answer: Answer,
    /// Made when the work first joins a queue.
    pub(crate) abort_flag: Option<AbortFlag>,
}

per_thread! {
    static WISH: Cell<Wish> = Cell::new(Wish::Run);
}

per_thread! {
    static HEARD: RefCell<Option<Heard>> = RefCell::new(None);
}

/// Runs `f`, which must not unwind, with `wish` in force.
#[inline]
pub(crate) fn consult<T>(
    wish: Wish,
    abort_flag: Option<AbortFlag>,
    f: impl FnOnce() -> T,
) -> (T, Heard) {
    let exchange = |heard| HEARD.try_with(|current| current.replace(heard)).ok().flatten();
    let outer_wish = WISH.with(|current| current.replace(wish));
    let outer = exchange(Some(Heard { answer: Answer::NoObjection, abort_flag }));
    let output = f();
    WISH.with(|current| current.set(outer_wish));
    (output, exchange(outer).unwrap_or_default())
}

#[inline]
pub(crate) fn wish() -> Wish {
    WISH.with(Cell::get)
}

/// Does nothing unless a handle is listening.
fn tell<T>(f: impl FnOnce(&mut Heard) -> T) -> Option<T> {
    HEARD.try_with(|heard| heard.borrow_mut().as_mut().map(f)).ok().flatten()
}

pub(crate) fn answer(answer: Answer) {
    tell(|heard| heard.answer = heard.answer.max(answer));
}

/// For work that joins a queue: the flag of its handle, if it has one.
pub(crate) fn abort_flag() -> Option<AbortFlag> {
    tell(|heard| heard.abort_flag.get_or_insert_default().clone())
}
