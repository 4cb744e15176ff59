//! Carries the question of `Handle::cancel` down a stack of futures, and the answer back up.
//!
//! The question travels with a poll, in a thread-local, so it crosses layers that know nothing
//! of it. A future that may refuse says so whenever it is created or left pending. Work without
//! such a future is dropped unasked.

use std::{
    cell::{Cell, RefCell},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
};

use pin_project::pin_project;

use crate::util::sync::per_thread;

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

#[derive(Clone, Copy)]
struct Exchange {
    wish: Wish,
    answer: Answer,
    /// `None` if no handle listens; otherwise whether it has a flag in `ABORT_FLAGS`.
    has_abort_flag: Option<bool>,
    is_inline: bool,
}

const NOBODY_LISTENS: Exchange = Exchange {
    wish: Wish::Run,
    answer: Answer::NoObjection,
    has_abort_flag: None,
    is_inline: false,
};

per_thread! {
    static EXCHANGE: Cell<Exchange> = Cell::new(NOBODY_LISTENS);
}

per_thread! {
    static ABORT_FLAGS: RefCell<Vec<AbortFlag>> = RefCell::new(Vec::new());
}

/// Keeps a wish in force until it is dropped. Consultations nest.
pub(crate) struct Consultation {
    outer: Exchange,
}

impl Consultation {
    #[inline]
    pub(crate) fn begin(wish: Wish, abort_flag: Option<AbortFlag>, is_inline: bool) -> Self {
        let has_abort_flag = Some(abort_flag.is_some_and(push_abort_flag));
        let own = Exchange { wish, answer: Answer::NoObjection, has_abort_flag, is_inline };
        Self { outer: EXCHANGE.with(|exchange| exchange.replace(own)) }
    }

    /// Hides the consultation under way.
    #[inline]
    pub(crate) fn apart() -> Self {
        Self { outer: EXCHANGE.with(|exchange| exchange.replace(NOBODY_LISTENS)) }
    }

    #[inline]
    pub(crate) fn end(self) -> Heard {
        let own = EXCHANGE.with(Cell::get);
        let has_abort_flag = own.has_abort_flag == Some(true);
        Heard { answer: own.answer, abort_flag: has_abort_flag.then(abort_flag).flatten() }
    }
}

impl Drop for Consultation {
    #[inline]
    fn drop(&mut self) {
        if EXCHANGE.with(|exchange| exchange.replace(self.outer)).has_abort_flag == Some(true) {
            ABORT_FLAGS.with(|flags| flags.borrow_mut().pop());
        }
    }
}

/// Fails only while the thread exits.
fn push_abort_flag(flag: AbortFlag) -> bool {
    ABORT_FLAGS.try_with(|flags| flags.borrow_mut().push(flag)).is_ok()
}

#[inline]
pub(crate) fn wish() -> Wish {
    EXCHANGE.with(Cell::get).wish
}

/// Whether this is the poll inside `submit`, which the submitter's budget must not cut short.
pub(crate) fn is_inline() -> bool {
    EXCHANGE.with(Cell::get).is_inline
}

pub(crate) fn answer(answer: Answer) {
    EXCHANGE
        .with(|exchange| exchange.update(|own| Exchange { answer: own.answer.max(answer), ..own }));
}

/// For work that joins a queue: the flag of its handle, if it has one.
pub(crate) fn abort_flag() -> Option<AbortFlag> {
    let own = EXCHANGE.with(Cell::get);
    let has_abort_flag = own.has_abort_flag? || push_abort_flag(AbortFlag::default());
    EXCHANGE
        .with(|exchange| exchange.set(Exchange { has_abort_flag: Some(has_abort_flag), ..own }));
    has_abort_flag.then(|| ABORT_FLAGS.with(|flags| flags.borrow().last().cloned()))?
}

/// A user's future, which the question does not enter. It could be any mix of calls, and some
/// mixes would pass the question on while others would not.
#[pin_project]
pub(crate) struct Unasked<F>(#[pin] pub(crate) F);

impl<F: Future> Future for Unasked<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let _apart = Consultation::apart();
        self.project().0.poll(cx)
    }
}
