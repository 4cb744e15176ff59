//! The base that lends each task a worker.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use tower_service::Service;

use super::{
    ProcessPool, Task,
    platform::Worker,
    registry,
    wire::{self, Message, Reply},
};
use crate::{
    Fault, FromFault,
    gate::{Gate, Pass},
    lifecycle::{Lifecycle, Part},
    opaque::opaque_debug,
    sync::Mutex,
    telemetry::{Call, Meter},
    unwind,
};

/// The base of [`Executor::process_pool`](crate::Executor::process_pool).
#[derive(Clone)]
pub struct ProcessBase(Arc<Workers>);

struct Workers {
    settings: ProcessPool,
    /// One slot for each worker.
    gate: Arc<Gate>,
    /// Each with the number of tasks that it has run. `None` after shutdown.
    idle: Mutex<Option<Vec<(Worker, u64)>>>,
    lifecycle: Arc<Lifecycle>,
    meter: Meter,
}

/// Why a worker gave no reply.
pub(super) struct Lost {
    pub(super) fault: Fault,
    /// Whether the task may have begun.
    pub(super) received: bool,
}

impl ProcessBase {
    pub(crate) fn new(settings: ProcessPool, lifecycle: &Arc<Lifecycle>, meter: Meter) -> Self {
        let workers = Arc::new(Workers {
            gate: Gate::new(Some(settings.workers)),
            settings,
            idle: Mutex::new(Some(Vec::new())),
            lifecycle: Arc::clone(lifecycle),
            meter,
        });
        lifecycle.add_part(Arc::clone(&workers) as _);
        Self(workers)
    }
}

impl Workers {
    async fn run<T: Task>(
        self: Arc<Self>,
        pass: Result<Pass, Fault>,
        task: T,
    ) -> Result<T::Output, T::Error> {
        let mut pass = pass?;
        std::future::poll_fn(|cx| pass.poll_slot(cx)).await;
        let request = wire::request(task, self.settings.max_message_size)?;
        let reply = self.exchange(&request).await?;
        drop((pass, request));
        let reply: Reply<T::Output, T::Error> = wire::decode::<T, _>(&reply, Message::Reply)?;
        reply.ok_or_else(registry::unregistered::<T>)??
    }

    /// The worker lives in this future, so dropping that kills it: none is ever reused midway.
    async fn exchange(&self, request: &[u8]) -> Result<Vec<u8>, Fault> {
        loop {
            let idle = self.idle.lock().as_mut().and_then(Vec::pop);
            let (worker, tasks_run) = match idle {
                Some(idle) => idle,
                None => {
                    registry::check_may_start(&self.settings)?;
                    (Worker::start(&self.settings, &self.lifecycle).await?, 0)
                }
            };
            match worker.exchange(request).await {
                Ok((worker, reply)) => {
                    self.put_back(worker, tasks_run + 1);
                    return Ok(reply);
                }
                // It died while idle, which is not this task's concern.
                Err(lost) if tasks_run > 0 && !lost.received => {
                    tracing::warn!(executor = self.meter.name(), fault = %lost.fault, "replacing an idle worker");
                }
                Err(lost) => return Err(lost.fault),
            }
        }
    }

    fn put_back(&self, worker: Worker, tasks_run: u64) {
        if self.settings.recycle_after.is_none_or(|most| tasks_run < most)
            && let Some(idle) = &mut *self.idle.lock()
        {
            idle.push((worker, tasks_run));
        }
    }
}

impl Part for Workers {
    fn shut_down(&self) {
        let _killed = self.idle.lock().take();
    }
}

impl<T: Task> Service<T> for ProcessBase {
    type Response = T::Output;
    type Error = T::Error;
    type Future = ProcessFuture<T::Output, T::Error>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), T::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, task: T) -> Self::Future {
        let call = self.0.meter.call();
        let inner = Box::pin(Arc::clone(&self.0).run(self.0.gate.enter(None), task));
        ProcessFuture { inner, call }
    }
}

/// The future of [`ProcessBase`]. Dropping it while the task runs kills the worker.
#[must_use = "futures do nothing unless polled"]
pub struct ProcessFuture<T, E> {
    inner: BoxFuture<'static, Result<T, E>>,
    call: Call,
}

impl<T, E: FromFault> Future for ProcessFuture<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { inner, call } = self.get_mut();
        call.watch(cx.waker(), |_| unwind::catch_poll(|| inner.as_mut().poll(cx)))
    }
}

opaque_debug!(ProcessBase, ProcessFuture<T, E>);
