//! One closure's trip to a thread and back.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use tracing::Span;

use super::{Owner, threads::Runnable};
use crate::{
    Fault,
    consent::{self, Answer, Wish},
    executor::task::{BlockingTask, Seal},
    lifecycle::Hold,
    opaque::polled_after_completion,
    queue::Key,
    sync::{Mutex, wake},
    unwind,
};

struct Errand<R, F> {
    span: Span,
    state: Mutex<State<R, F>>,
}

struct State<R, F> {
    stage: Stage<R, F>,
    waker: Option<Waker>,
}

enum Stage<R, F> {
    Queued(R),
    Running,
    /// Running with nobody left to wait for it but shutdown.
    Abandoned {
        _hold: Hold,
    },
    Done(Result<F, Fault>),
    Gone,
}

impl<R, F> Errand<R, F> {
    /// Takes the task if it has not begun, and leaves `next` in its place.
    fn take_queued(&self, next: Stage<R, F>) -> Option<R> {
        let mut state = self.state.lock();
        if !matches!(state.stage, Stage::Queued(_)) {
            return None;
        }
        match mem::replace(&mut state.stage, next) {
            Stage::Queued(task) => Some(task),
            _ => None,
        }
    }

    fn finish(&self, outcome: Result<F, Fault>) {
        let mut state = self.state.lock();
        if matches!(state.stage, Stage::Running) {
            state.stage = Stage::Done(outcome);
            let waker = state.waker.take();
            drop(state);
            wake(waker);
        } else {
            let _abandoned = mem::replace(&mut state.stage, Stage::Gone);
            drop(state);
            drop(outcome);
        }
    }
}

impl<R: BlockingTask<Future = F> + Send, F: Send> Runnable for Errand<R, F> {
    fn run(&self) {
        if let Some(task) = self.take_queued(Stage::Running) {
            let outcome = self.span.in_scope(|| unwind::catch(|| task.start(Seal(()))));
            self.finish(outcome);
        }
    }

    fn fail(&self, fault: Fault) {
        if let Some(_unrun) = self.take_queued(Stage::Running) {
            self.finish(Err(fault));
        }
    }
}

/// The caller's side of an errand.
pub(super) struct Sent<R, F> {
    errand: Arc<Errand<R, F>>,
    pool: Arc<Owner>,
    key: Key,
    returned: bool,
}

impl<R, F> Sent<R, F> {
    pub(super) fn new(pool: &Arc<Owner>, task: R) -> Self
    where
        R: BlockingTask<Future = F> + Send + 'static,
        F: Send + 'static,
    {
        let errand = Arc::new(Errand {
            span: Span::current(),
            state: Mutex::new(State { stage: Stage::Queued(task), waker: None }),
        });
        consent::answer(Answer::AskFirst);
        Self {
            key: pool.threads.push(Arc::clone(&errand) as _),
            errand,
            pool: Arc::clone(pool),
            returned: false,
        }
    }

    /// Takes the task back, unless a thread has it.
    fn withdraw(&self) -> bool {
        let unrun = self.errand.take_queued(Stage::Done(Err(Fault::Cancelled)));
        if unrun.is_some() {
            self.pool.threads.withdraw(self.key, Arc::as_ptr(&self.errand).cast());
        }
        unrun.is_some()
    }
}

impl<R, F> Future for Sent<R, F> {
    type Output = Result<F, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let asked = consent::wish() == Wish::Cancel;
        if asked && self.withdraw() {
            // The handle drops this future next, unless something else in it refuses.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut waker = Some(cx.waker().clone());
        let mut state = self.errand.state.lock();
        if matches!(state.stage, Stage::Queued(_) | Stage::Running) {
            mem::swap(&mut state.waker, &mut waker);
            consent::answer(if asked { Answer::Refused } else { Answer::AskFirst });
            return Poll::Pending;
        }
        let stage = mem::replace(&mut state.stage, Stage::Gone);
        drop(state);
        self.returned = true;
        match stage {
            Stage::Done(outcome) => Poll::Ready(outcome),
            _ => polled_after_completion(),
        }
    }
}

impl<R, F> Drop for Sent<R, F> {
    fn drop(&mut self) {
        if self.returned || self.withdraw() {
            return;
        }
        let _hold = self.pool.lifecycle.hold();
        let mut state = self.errand.state.lock();
        if matches!(state.stage, Stage::Running) {
            state.stage = Stage::Abandoned { _hold };
        }
    }
}
