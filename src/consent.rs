//! Carries the question of `Handle::cancel` down a stack of futures, and the answer back up.
//!
//! The question travels with a poll, in a thread-local, so it crosses layers that know nothing
//! of it. A future that may refuse says so whenever it is created or left pending. Work without
//! such a future is dropped unasked.

use std::cell::Cell;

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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Answer {
    NoObjection,
    AskFirst,
    Deciding,
    Refused,
}

per_thread! {
    static EXCHANGE: Cell<(Wish, Answer)> = Cell::new((Wish::Run, Answer::NoObjection));
}

/// Runs `f`, which must not unwind, with `wish` in force.
#[inline]
pub(crate) fn consult<T>(wish: Wish, f: impl FnOnce() -> T) -> (T, Answer) {
    let outer = EXCHANGE.with(|exchange| exchange.replace((wish, Answer::NoObjection)));
    let output = f();
    let (_, answer) = EXCHANGE.with(|exchange| exchange.replace(outer));
    (output, answer)
}

#[inline]
pub(crate) fn wish() -> Wish {
    EXCHANGE.with(|exchange| exchange.get().0)
}

#[inline]
pub(crate) fn answer(answer: Answer) {
    EXCHANGE.with(|exchange| exchange.update(|(wish, so_far)| (wish, so_far.max(answer))));
}
