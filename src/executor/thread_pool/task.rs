//! One closure, from the queue to its outcome.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use tokio::time::Instant;

use super::{
    Owner,
    state::{Local, RunsOn},
    threads::Runnable,
};
use crate::{
    Fault,
    admission::EntryId,
    call::{
        self, InFlight, Progress, Role, Signal, TaskSpan,
        cancel::{self, AbortFlag, CancelRequest, CancelResponse},
        in_span, options,
    },
    telemetry::LayerSpan,
    util::{Mutex, polled_after_completion, runtime, unwind, wake},
};

struct Task<R, F> {
    runtime: tokio::runtime::Handle,
    deadline: Option<Instant>,
    aborted: Option<AbortFlag>,
    layer_span: Option<Arc<LayerSpan>>,
    state: Mutex<ClosureState<R, F>>,
}

struct ClosureState<R, F> {
    stage: ClosureStage<R, F>,
    waker: Option<Waker>,
    /// Whether a layer times the closure, and so has to be polled when a thread starts it. Other calls
    /// are spared that wake-up.
    wakes_at_start: bool,
    /// Goes with the task, so that it closes before the outcome can be seen.
    span: Option<TaskSpan>,
}

enum ClosureStage<R, F> {
    Queued(R),
    /// Out of the queue because it is probably cancelled. If its call is polled again, it was not.
    Suspended(R),
    /// Queued again after that.
    Requeued(R),
    Running,
    /// Running with nobody left to wait for it but shutdown.
    Abandoned {
        _in_flight: InFlight,
        /// Counts this closure in [`Owner::abandoned`].
        _count: Arc<()>,
    },
    Done(Result<F, Fault>),
    Gone,
}

impl<R, F> ClosureStage<R, F> {
    /// Takes the closure if it has not begun, leaving `Running`.
    fn take_closure(&mut self) -> Option<R> {
        match mem::replace(self, Self::Running) {
            Self::Queued(task) | Self::Suspended(task) | Self::Requeued(task) => Some(task),
            begun => {
                *self = begun;
                None
            }
        }
    }

    fn put_closure(&mut self, stage: fn(R) -> Self) {
        if let Some(task) = self.take_closure() {
            *self = stage(task);
        }
    }
}

impl<R, F> Task<R, F> {
    /// For a thread that took this from the queue.
    fn begin(&self, may_be_cancelled: bool) -> Option<(R, Option<TaskSpan>)> {
        let mut state = self.state.lock();
        match state.stage {
            ClosureStage::Queued(_) if may_be_cancelled => {
                state.stage.put_closure(ClosureStage::Suspended);
                let waker = state.waker.take();
                drop(state);
                wake(waker);
                None
            }
            ClosureStage::Suspended(_) => None,
            _ => {
                let begun = (state.stage.take_closure()?, state.span.take());
                let waker = if state.wakes_at_start { state.waker.take() } else { None };
                drop(state);
                wake(waker);
                Some(begun)
            }
        }
    }

    fn finish(&self, outcome: Result<F, Fault>) {
        let mut state = self.state.lock();
        if matches!(state.stage, ClosureStage::Running) {
            state.stage = ClosureStage::Done(outcome);
            let waker = state.waker.take();
            drop(state);
            wake(waker);
        } else {
            let _abandoned = mem::replace(&mut state.stage, ClosureStage::Gone);
            drop(state);
            drop(outcome);
        }
    }
}

impl<L: Local, R: RunsOn<L, Future = F> + Send, F: Send> Runnable<L> for Task<R, F> {
    fn run(&self, local: &mut L, may_be_cancelled: bool) {
        let may_be_cancelled =
            may_be_cancelled || self.aborted.as_ref().is_some_and(AbortFlag::is_raised);
        if let Some((task, span)) = self.begin(may_be_cancelled) {
            let start = || {
                let _deadline = call::replace_deadline(self.deadline);
                call::check_deadline()?;
                if let Some(layer_span) = &self.layer_span {
                    layer_span.left_queue();
                }
                in_span(span.as_ref(), || {
                    unwind::catch(|| task.run_on(local)).inspect_err(|_| local.clear())
                })
            };
            let outcome = runtime::enter_borrowed(&self.runtime, start);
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

/// Queues a task, with a priority.
type Push<R, F, L> = fn(&Owner<L>, Arc<Task<R, F>>, i32) -> EntryId;

/// The caller's side of a task.
pub(super) struct TaskOutcome<R, F, L> {
    task: Arc<Task<R, F>>,
    pool: Arc<Owner<L>>,
    /// Keeps the bounds that this needs off the future.
    push: Push<R, F, L>,
    entry_id: EntryId,
    returned: bool,
}

impl<R, F, L> TaskOutcome<R, F, L> {
    pub(super) fn new(pool: &Arc<Owner<L>>, closure: R, layer_span: Option<Arc<LayerSpan>>) -> Self
    where
        L: Local,
        R: RunsOn<L, Future = F> + Send + 'static,
        F: Send + 'static,
    {
        let task = Arc::new(Task {
            runtime: runtime::current(),
            deadline: call::current_deadline(),
            aborted: cancel::abort_flag(),
            layer_span,
            state: Mutex::new(ClosureState {
                stage: ClosureStage::Queued(closure),
                waker: None,
                wakes_at_start: false,
                span: TaskSpan::inherit(),
            }),
        });
        if cancel::request() != CancelRequest::Asked {
            cancel::respond(CancelResponse::AskFirst);
        }
        let push: Push<R, F, L> = |pool, task, priority| pool.threads.push(task, priority);
        Self {
            push,
            entry_id: push(pool, Arc::clone(&task), options::priority()),
            task,
            pool: Arc::clone(pool),
            returned: false,
        }
    }

    fn leave_queue(&self) {
        self.pool.threads.withdraw(self.entry_id, Arc::as_ptr(&self.task).cast());
    }
}

impl<R, F, L> Future for TaskOutcome<R, F, L> {
    type Output = Result<F, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_progress(cx).report()
    }
}

impl<R, F, L> TaskOutcome<R, F, L> {
    fn poll_progress(&mut self, cx: &mut Context<'_>) -> Progress<Result<F, Fault>> {
        let is_asked_to_cancel = cancel::request() == CancelRequest::Asked;
        // This is declared first, so that the old waker is dropped after the lock is released.
        let mut waker = Some(cx.waker().clone());
        let mut state = self.task.state.lock();
        match state.stage {
            ClosureStage::Done(_) | ClosureStage::Gone | ClosureStage::Abandoned { .. } => {
                let stage = mem::replace(&mut state.stage, ClosureStage::Gone);
                drop(state);
                self.returned = true;
                let ClosureStage::Done(outcome) = stage else { polled_after_completion() };
                return Progress::Done(outcome, Signal::NONE);
            }
            ClosureStage::Queued(_) | ClosureStage::Requeued(_) if is_asked_to_cancel => {
                state.stage.put_closure(ClosureStage::Suspended);
                drop(state);
                self.leave_queue();
                // The handle drops this future next, unless something else in it refuses.
                cx.waker().wake_by_ref();
                return Progress::Queued;
            }
            _ => mem::swap(&mut state.waker, &mut waker),
        }
        state.wakes_at_start = Role::TIMES_SERVICE.is_outside();
        let progress = match state.stage {
            ClosureStage::Running => Progress::Running,
            // A thread cannot be taken from a closure that hangs. So the wait behind one is the fault
            // of the work, and a breaker has to see it.
            _ if Arc::strong_count(&self.pool.abandoned) > 1 => Progress::Running,
            _ => Progress::Queued,
        };
        if matches!(state.stage, ClosureStage::Suspended(_)) {
            state.stage.put_closure(ClosureStage::Requeued);
            drop(state);
            self.entry_id = (self.push)(&self.pool, Arc::clone(&self.task), options::priority());
        }
        cancel::respond(if is_asked_to_cancel {
            CancelResponse::Refused
        } else {
            CancelResponse::AskFirst
        });
        progress
    }
}

impl<R, F, L> Drop for TaskOutcome<R, F, L> {
    fn drop(&mut self) {
        if self.returned {
            return;
        }
        let _in_flight = self.pool.threads.lifecycle.track();
        let mut state = self.task.state.lock();
        if let Some(_unrun) = state.stage.take_closure() {
            state.stage = ClosureStage::Gone;
            drop(state);
            self.leave_queue();
        } else if matches!(state.stage, ClosureStage::Running) {
            state.stage =
                ClosureStage::Abandoned { _in_flight, _count: Arc::clone(&self.pool.abandoned) };
        }
    }
}
