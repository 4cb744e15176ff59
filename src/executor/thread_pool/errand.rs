//! One closure's trip to a thread and back.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use super::{Owner, threads::Runnable};
use crate::{
    Fault,
    admission::EntryId,
    call::{
        cancel::{self, AbortFlag, Answer, Question},
        lifecycle::Hold,
        span::{TaskSpan, in_span},
    },
    executor::task::{BlockingTask, Seal},
    util::{
        opaque::polled_after_completion,
        runtime,
        sync::{Mutex, wake},
        unwind,
    },
};

struct Errand<R, F> {
    runtime: tokio::runtime::Handle,
    aborted: Option<AbortFlag>,
    state: Mutex<State<R, F>>,
}

struct State<R, F> {
    stage: Stage<R, F>,
    waker: Option<Waker>,
    /// Goes with the task, so that it closes before the outcome can be seen.
    span: Option<TaskSpan>,
}

enum Stage<R, F> {
    Queued(R),
    /// Out of the queue because it is probably cancelled. If its call is polled again, it was not.
    SetAside(R),
    /// Queued again after that.
    Confirmed(R),
    Running,
    /// Running with nobody left to wait for it but shutdown.
    Abandoned {
        _hold: Hold,
    },
    Done(Result<F, Fault>),
    Gone,
}

impl<R, F> Stage<R, F> {
    /// Takes the task if it has not begun, leaving `Running`.
    fn take_task(&mut self) -> Option<R> {
        match mem::replace(self, Self::Running) {
            Self::Queued(task) | Self::SetAside(task) | Self::Confirmed(task) => Some(task),
            begun => {
                *self = begun;
                None
            }
        }
    }

    fn put_task(&mut self, stage: fn(R) -> Self) {
        if let Some(task) = self.take_task() {
            *self = stage(task);
        }
    }
}

impl<R, F> Errand<R, F> {
    /// For a thread that took this from the queue.
    fn begin(&self, in_doubt: bool) -> Option<(R, Option<TaskSpan>)> {
        let mut state = self.state.lock();
        match state.stage {
            Stage::Queued(_) if in_doubt => {
                state.stage.put_task(Stage::SetAside);
                let waker = state.waker.take();
                drop(state);
                wake(waker);
                None
            }
            Stage::SetAside(_) => None,
            _ => state.stage.take_task().map(|task| (task, state.span.take())),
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
    fn run(&self, in_doubt: bool) {
        let in_doubt = in_doubt || self.aborted.as_ref().is_some_and(AbortFlag::is_raised);
        if let Some((task, span)) = self.begin(in_doubt) {
            let start = || in_span(span.as_ref(), || unwind::catch(|| task.start(Seal(()))));
            let outcome = runtime::lend(&self.runtime, R::MAKES_FUTURE, start);
            drop(span);
            // An outcome that nobody waits for is dropped here.
            let _entered = self.runtime.enter();
            self.finish(outcome);
        }
    }

    fn fail(&self, fault: Fault) {
        if let Some(_unrun) = self.begin(false) {
            self.finish(Err(fault));
        }
    }
}

type Erase<R, F> = fn(Arc<Errand<R, F>>) -> Arc<dyn Runnable>;

/// The caller's side of an errand.
pub(super) struct Sent<R, F> {
    errand: Arc<Errand<R, F>>,
    pool: Arc<Owner>,
    /// Keeps the bounds that this needs off the future.
    erase: Erase<R, F>,
    entry_id: EntryId,
    returned: bool,
}

impl<R, F> Sent<R, F> {
    pub(super) fn new(pool: &Arc<Owner>, task: R) -> Self
    where
        R: BlockingTask<Future = F> + Send + 'static,
        F: Send + 'static,
    {
        let errand = Arc::new(Errand {
            runtime: runtime::current(),
            aborted: cancel::abort_flag(),
            state: Mutex::new(State {
                stage: Stage::Queued(task),
                waker: None,
                span: TaskSpan::inherit(),
            }),
        });
        if cancel::question() != Question::Asked {
            cancel::answer(Answer::AskFirst);
        }
        Self {
            erase: |errand| errand,
            entry_id: pool.threads.push(Arc::clone(&errand) as _),
            errand,
            pool: Arc::clone(pool),
            returned: false,
        }
    }

    fn leave_queue(&self) {
        self.pool.threads.withdraw(self.entry_id, Arc::as_ptr(&self.errand).cast());
    }
}

impl<R, F> Future for Sent<R, F> {
    type Output = Result<F, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let asked = cancel::question() == Question::Asked;
        let mut waker = Some(cx.waker().clone());
        let mut state = self.errand.state.lock();
        match state.stage {
            Stage::Done(_) | Stage::Gone | Stage::Abandoned { .. } => {
                let stage = mem::replace(&mut state.stage, Stage::Gone);
                drop(state);
                self.returned = true;
                let Stage::Done(outcome) = stage else { polled_after_completion() };
                return Poll::Ready(outcome);
            }
            Stage::Queued(_) | Stage::Confirmed(_) if asked => {
                state.stage.put_task(Stage::SetAside);
                drop(state);
                self.leave_queue();
                // The handle drops this future next, unless something else in it refuses.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            _ => mem::swap(&mut state.waker, &mut waker),
        }
        if matches!(state.stage, Stage::SetAside(_)) {
            state.stage.put_task(Stage::Confirmed);
            drop(state);
            self.entry_id = self.pool.threads.push((self.erase)(Arc::clone(&self.errand)));
        }
        cancel::answer(if asked { Answer::Refused } else { Answer::AskFirst });
        Poll::Pending
    }
}

impl<R, F> Drop for Sent<R, F> {
    fn drop(&mut self) {
        if self.returned {
            return;
        }
        let _hold = self.pool.threads.lifecycle.hold();
        let mut state = self.errand.state.lock();
        if let Some(_unrun) = state.stage.take_task() {
            state.stage = Stage::Gone;
            drop(state);
            self.leave_queue();
        } else if matches!(state.stage, Stage::Running) {
            state.stage = Stage::Abandoned { _hold };
        }
    }
}
