//! The two bases that run a task wherever its call is polled.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use super::task::{AsyncTask, BlockingTask, Seal};
use crate::{
    FromFault,
    call::{self, Progress, Refusal, done},
    telemetry::{Meter, MeteredCall},
    util::{opaque_debug, polled_after_completion, unwind},
};

macro_rules! direct_base {
    ($(#[$doc:meta])* $base:ident, $task:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $base {
            pub(super) meter: Meter,
        }

        impl<R, T, E> Service<R> for $base
        where
            R: $task<Future: Future<Output = Result<T, E>>>,
            E: FromFault,
        {
            type Response = T;
            type Error = E;
            type Future = TaskFuture<R, R::Future>;

            #[inline]
            fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
                Poll::Ready(Ok(()))
            }

            #[inline]
            fn call(&mut self, task: R) -> Self::Future {
                let stage = TaskStage::Unstarted(task, R::start);
                TaskFuture { stage, call: self.meter.call() }
            }
        }
    };
}

direct_base! {
    /// The base of [`Executor::tokio`](super::Executor::tokio).
    TokioBase, AsyncTask
}

direct_base! {
    /// The base of [`Executor::sync`](super::Executor::sync).
    SyncBase, BlockingTask
}

/// The future of [`TokioBase`] and [`SyncBase`]. The task starts at its first poll.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct TaskFuture<R, F> {
    #[pin]
    stage: TaskStage<R, F>,
    call: MeteredCall,
}

#[pin_project(project = TaskStageProj, project_replace = TaskStageOwned)]
enum TaskStage<R, F> {
    Unstarted(R, fn(R, Seal) -> F),
    Running(#[pin] F),
    Done,
}

impl<R, F: Future<Output = Result<T, E>>, T, E: FromFault> TaskStage<R, F> {
    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        if matches!(*self, Self::Unstarted(..))
            && let TaskStageOwned::Unstarted(task, start) =
                self.as_mut().project_replace(Self::Done)
        {
            self.set(Self::Running(start(task, Seal(()))));
        }
        let TaskStageProj::Running(future) = self.project() else { polled_after_completion() };
        future.poll(cx)
    }
}

impl<R, F, T, E> Future for TaskFuture<R, F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |_| {
            if matches!(*this.stage, TaskStage::Unstarted(..)) && call::deadline_has_passed() {
                this.stage.set(TaskStage::Done);
                return Progress::refused(Refusal::too_late());
            }
            let poll = || unwind::catch_poll(|| this.stage.as_mut().poll(cx));
            let (outcome, signal) = done!(call::poll_task(poll));
            this.stage.set(TaskStage::Done);
            Progress::Done(outcome, signal)
        })
    }
}

opaque_debug!(TaskFuture<R, F>);
