//! Carries the question of `Handle::cancel` down a stack of futures, and the answer back up.
//!
//! A future that may refuse says so whenever it is created or left pending. Work without such a
//! future is dropped without being asked.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use super::context;

/// How far `Handle::cancel` has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Question {
    NotAsked,
    /// Stop if you can.
    Asked,
    /// It was refused: finish this attempt, but start no other.
    Refused,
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

#[derive(Clone, Copy)]
pub(super) struct Cancel {
    question: Question,
    answer: Answer,
    is_inline: bool,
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

/// What a handle knows of its work.
#[derive(Default)]
pub(crate) struct Reply {
    pub(crate) answer: Answer,
    /// Made when the work first joins a queue.
    pub(crate) abort_flag: Option<AbortFlag>,
}

/// For a handle: runs `f`, which makes or polls its work. `is_inline` is for a poll in `submit`.
#[inline]
pub(crate) fn ask<T>(
    question: Question,
    abort_flag: Option<AbortFlag>,
    is_inline: bool,
    f: impl FnOnce() -> T,
) -> (T, Reply) {
    let cancel = Cancel { question, answer: Answer::NoObjection, is_inline };
    let _cancel = context::set(|context| &context.cancel, Some(cancel));
    let _abort_flag = context::set(|context| &context.abort_flag, abort_flag);
    let output = f();
    let answer = current().unwrap_or(cancel).answer;
    (output, Reply { answer, abort_flag: context::with(|context| context.abort_flag.take()) })
}

/// `None` if no handle listens.
#[inline]
fn current() -> Option<Cancel> {
    context::with(|context| context.cancel.get())
}

#[inline]
pub(crate) fn question() -> Question {
    current().map_or(Question::NotAsked, |cancel| cancel.question)
}

/// A spent budget must cut short neither the poll inside `submit` nor one that asks the question.
pub(crate) fn needs_whole_poll() -> bool {
    current().is_some_and(|cancel| cancel.is_inline || cancel.question == Question::Asked)
}

pub(crate) fn answer(answer: Answer) {
    if let Some(cancel) = current() {
        let answered = Cancel { answer: cancel.answer.max(answer), ..cancel };
        context::with(|context| context.cancel.set(Some(answered)));
    }
}

/// For work that joins or leaves a queue: the flag of its handle, if it has one.
pub(crate) fn abort_flag() -> Option<AbortFlag> {
    current()?;
    let flag = context::with(|context| context.abort_flag.take()).unwrap_or_default();
    context::with(|context| context.abort_flag.replace(Some(flag.clone())));
    Some(flag)
}
