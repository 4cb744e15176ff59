//! The base that runs blocking closures on its own threads.

mod task;
mod threads;

use std::{
    ops::ControlFlow,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use self::{task::TaskOutcome, threads::Threads};
use super::BlockingTask;
use crate::{
    FromFault,
    call::{Lifecycle, OnShutdown, UserFuture},
    telemetry::{Meter, MeteredCall},
    util::{Chain, opaque_debug, unwind},
};

/// The base of [`Executor::thread_pool`](super::Executor::thread_pool) and
/// [`Executor::unbounded_thread_pool`](super::Executor::unbounded_thread_pool).
#[derive(Clone)]
pub struct ThreadPool(Arc<Owner>);

/// Held by executors and calls, but not by the threads, which leave when this is dropped.
struct Owner {
    threads: Arc<Threads>,
    meter: Meter,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.threads.shut_down();
    }
}

impl ThreadPool {
    pub(super) fn new(max: Option<usize>, lifecycle: &Arc<Lifecycle>, meter: Meter) -> Self {
        let threads = Threads::new(Arc::clone(lifecycle), max);
        lifecycle.on_shutdown(Arc::clone(&threads) as _);
        Self(Arc::new(Owner { threads, meter }))
    }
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
        let call = self.0.meter.call();
        let inner = Chain::new(TaskOutcome::new(&self.0, task), ());
        ThreadPoolFuture { inner, call }
    }
}

/// The future of [`ThreadPool`].
#[pin_project]
#[must_use = "dropping this withdraws the closure"]
pub struct ThreadPoolFuture<R, F> {
    #[pin]
    inner: Chain<TaskOutcome<R, F>, (), UserFuture<F>>,
    call: MeteredCall,
}

impl<R, F, T, E> Future for ThreadPoolFuture<R, F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let next = |returned: Result<F, crate::Fault>, ()| match returned {
            Ok(future) => ControlFlow::Continue(UserFuture(future)),
            Err(fault) => ControlFlow::Break(Err(fault.into())),
        };
        this.call.watch(cx.waker(), |_| unwind::catch_poll(|| this.inner.poll(cx, next)))
    }
}

opaque_debug!(ThreadPool, ThreadPoolFuture<R, F>);
