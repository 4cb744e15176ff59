//! The base that runs blocking closures on its own threads.

mod state;
mod task;
mod threads;

use std::{
    future::Ready,
    ops::ControlFlow,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

pub use self::state::{StatefulTask, ThreadState};
use self::{
    state::{Local, RunsOn},
    task::TaskOutcome,
    threads::Threads,
};
use super::BlockingTask;
use crate::{
    FromFault,
    call::{Lifecycle, OnShutdown, UserFuture, poll_inner},
    snapshot::Inspect,
    telemetry::{Meter, MeteredCall},
    util::{Chain, clone_fields, opaque_debug, unwind},
};

/// The base of [`Executor::thread_pool`](super::Executor::thread_pool),
/// [`Executor::unbounded_thread_pool`](super::Executor::unbounded_thread_pool) and, with a
/// [`ThreadState`] for `L`, [`Executor::thread_pool_with`](super::Executor::thread_pool_with).
pub struct ThreadPool<L = ()>(Arc<Owner<L>>);

/// Held by executors and calls, but not by the threads, which leave when this is dropped.
struct Owner<L> {
    threads: Arc<Threads<L>>,
    /// Has one more reference for each closure that still runs although its call has been dropped.
    abandoned: Arc<()>,
    meter: Meter,
}

impl<L> Drop for Owner<L> {
    fn drop(&mut self) {
        self.threads.shut_down();
    }
}

clone_fields!([L] ThreadPool<L> { 0 });

fn new_pool<L: Local>(
    max: Option<usize>,
    make_local: impl Fn() -> L + Send + Sync + 'static,
    lifecycle: &Arc<Lifecycle>,
    meter: Meter,
) -> ThreadPool<L> {
    let threads = Threads::new(Arc::clone(lifecycle), max, make_local);
    lifecycle.on_shutdown(Arc::clone(&threads) as _);
    ThreadPool(Arc::new(Owner { threads, abandoned: Arc::new(()), meter }))
}

impl<L: 'static> ThreadPool<L> {
    /// With the state that a snapshot reads.
    pub(super) fn inspected(self) -> (Self, Option<Arc<dyn Inspect>>) {
        let threads = Arc::clone(&self.0.threads);
        (self, Some(threads))
    }
}

impl ThreadPool {
    pub(super) fn new(max: Option<usize>, lifecycle: &Arc<Lifecycle>, meter: Meter) -> Self {
        new_pool(max, || (), lifecycle, meter)
    }
}

impl<T: 'static, E: 'static> ThreadPool<ThreadState<T, E>> {
    pub(super) fn with_state(
        max: usize,
        make: Arc<dyn Fn() -> Result<T, E> + Send + Sync>,
        lifecycle: &Arc<Lifecycle>,
        meter: Meter,
    ) -> Self {
        new_pool(
            Some(max),
            move || ThreadState { make: Arc::clone(&make), state: None },
            lifecycle,
            meter,
        )
    }
}

fn send<L: Local, R, F>(pool: &ThreadPool<L>, task: R) -> ThreadPoolFuture<R, F, L>
where
    R: RunsOn<L, Future = F> + Send + 'static,
    F: Send + 'static,
{
    let call = pool.0.meter.call();
    let outcome = TaskOutcome::new(&pool.0, task, call.queued().cloned());
    ThreadPoolFuture { inner: Chain::new(outcome, ()), call }
}

impl<R, T, E> Service<R> for ThreadPool
where
    R: BlockingTask<Future: Future<Output = Result<T, E>> + Send + 'static> + Send + 'static,
    E: FromFault,
{
    type Response = T;
    type Error = E;
    type Future = ThreadPoolFuture<R, R::Future>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, task: R) -> Self::Future {
        send(self, task)
    }
}

impl<R, State, MakeError, T, E> Service<R> for ThreadPool<ThreadState<State, MakeError>>
where
    R: StatefulTask<State, Output = Result<T, E>> + Send + 'static,
    State: 'static,
    MakeError: 'static,
    T: Send + 'static,
    E: FromFault + From<MakeError> + Send + 'static,
{
    type Response = T;
    type Error = E;
    type Future = ThreadPoolFuture<R, Ready<Result<T, E>>, ThreadState<State, MakeError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, task: R) -> Self::Future {
        send(self, task)
    }
}

/// The future of [`ThreadPool`].
#[pin_project]
#[must_use = "dropping this withdraws the closure"]
pub struct ThreadPoolFuture<R, F, L = ()> {
    #[pin]
    inner: Chain<TaskOutcome<R, F, L>, (), UserFuture<F>>,
    call: MeteredCall,
}

impl<R, F, L, T, E> Future for ThreadPoolFuture<R, F, L>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let next = |returned: Result<F, crate::Fault>, ()| match returned {
            // Under `flat_bind` this future is the rest of the work. Otherwise it is ready.
            Ok(future) => ControlFlow::Continue(UserFuture(future)),
            Err(fault) => ControlFlow::Break(Err(fault.into())),
        };
        this.call
            .poll(cx.waker(), |_| poll_inner(|| unwind::catch_poll(|| this.inner.poll(cx, next))))
    }
}

opaque_debug!(ThreadPool<L>, ThreadPoolFuture<R, F, L>);
