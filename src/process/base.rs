//! The base that lends each task a worker.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use tower_service::Service;

use super::{
    ProcessPool, Task,
    idle::{Found, Idle},
    platform::{Start, Worker},
    registry,
    wire::{self, Message, Reply},
};
use crate::{
    Fault, FromFault,
    admission::{Limiter, Reservation},
    call::{self, Lifecycle, OnShutdown, Progress, Refusal, Signal, done, poll_inner},
    snapshot::Inspect,
    telemetry::{LayerSpan, Meter, MeteredCall},
    util::{emit, opaque_debug, unwind},
};

/// The base of [`Executor::process_pool`](crate::Executor::process_pool).
#[derive(Clone)]
pub struct ProcessBase(Arc<Workers>);

struct Workers {
    settings: ProcessPool,
    /// One slot for each worker.
    limiter: Arc<Limiter>,
    idle: Idle,
    lifecycle: Arc<Lifecycle>,
    meter: Meter,
}

/// Why a worker gave no reply.
pub(super) struct NoReply {
    pub(super) fault: Fault,
    /// Whether the task may have begun.
    pub(super) received: bool,
}

impl ProcessBase {
    pub(crate) fn new(settings: ProcessPool, lifecycle: &Arc<Lifecycle>, meter: Meter) -> Self {
        let workers = Arc::new(Workers {
            limiter: Limiter::new(Some(settings.workers)),
            settings,
            idle: Idle::new(),
            lifecycle: Arc::clone(lifecycle),
            meter,
        });
        lifecycle.on_shutdown(Arc::clone(&workers) as _);
        Self(workers)
    }

    /// With the state that a snapshot reads.
    pub(crate) fn inspected(self) -> (Self, Option<Arc<dyn Inspect>>) {
        let limiter = Arc::clone(&self.0.limiter);
        (self, Some(limiter))
    }
}

impl Workers {
    /// Waits for a worker's slot, and runs the task.
    async fn run<T: Task>(
        self: Arc<Self>,
        reservation: Result<Reservation, Refusal>,
        layer_span: Option<Arc<LayerSpan>>,
        task: T,
    ) -> Result<Result<T::Output, T::Error>, Refusal> {
        let mut reservation = reservation?;
        poll_fn(|cx| match reservation.poll_slot(cx) {
            Poll::Pending => Progress::Queued.report(),
            admitted => admitted,
        })
        .await?;
        if let Some(layer_span) = layer_span {
            layer_span.left_queue();
        }
        Ok(self.run_in_slot(reservation, task).await)
    }

    async fn run_in_slot<T: Task>(
        &self,
        reservation: Reservation,
        task: T,
    ) -> Result<T::Output, T::Error> {
        let mut request = wire::request(task, self.settings.max_message_size)?;
        let reply = self.exchange(&mut request).await?;
        drop((reservation, request));
        let reply: Reply<T::Output, T::Error> = wire::decode::<T, _>(&reply, Message::Reply)?;
        reply.ok_or_else(registry::unregistered::<T>)??
    }

    /// A worker that has been sent the task lives in this future, so dropping that kills it: none
    /// is ever reused midway.
    async fn exchange(&self, request: &mut [u8]) -> Result<Vec<u8>, Fault> {
        loop {
            let found = self.idle.take();
            // What befell a process before this task came is not this task's concern.
            let is_inherited = found.is_some();
            let (worker, tasks_run) = match found {
                Some(Found::Ready(worker, tasks_run)) => (worker, tasks_run),
                Some(Found::Starting(start)) => match self.finish_start(start).await {
                    Ok(worker) => (worker, 0),
                    Err(fault) => {
                        emit!(warn, executor = self.meter.name(), %fault, "replacing a worker that did not start");
                        continue;
                    }
                },
                None => {
                    registry::check_may_start(&self.settings)?;
                    (self.finish_start(Start::begin(&self.settings, &self.lifecycle)?).await?, 0)
                }
            };
            if let Err(too_late) = call::check_deadline() {
                self.idle.put_back(worker, tasks_run);
                return Err(too_late.into());
            }
            wire::put_deadline(request);
            match worker.exchange(request).await {
                Ok((worker, reply)) => {
                    if self.settings.recycle_after.is_none_or(|most| tasks_run + 1 < most) {
                        self.idle.put_back(worker, tasks_run + 1);
                    }
                    return Ok(reply);
                }
                Err(no_reply) if is_inherited && !no_reply.received => {
                    emit!(warn, executor = self.meter.name(), fault = %no_reply.fault, "replacing an idle worker");
                }
                Err(no_reply) => return Err(no_reply.fault),
            }
        }
    }

    async fn finish_start(&self, start: Start) -> Result<Worker, Fault> {
        self.idle.wait_for(start).await.finish(&self.settings).await
    }
}

impl OnShutdown for Workers {
    fn shut_down(&self) {
        self.idle.close();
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
        let (reservation, layer_span) = (self.0.limiter.enter(None), call.queued().cloned());
        let inner = Box::pin(Arc::clone(&self.0).run(reservation, layer_span, task));
        ProcessFuture { inner, call }
    }
}

/// The future of [`ProcessBase`]. Dropping it while the task runs kills the worker.
#[must_use = "futures do nothing unless polled"]
pub struct ProcessFuture<T, E> {
    inner: BoxFuture<'static, Result<Result<T, E>, Refusal>>,
    call: MeteredCall,
}

impl<T, E: FromFault> Future for ProcessFuture<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { inner, call } = self.get_mut();
        call.poll(cx.waker(), |_| {
            let progress = unwind::catch(|| poll_inner(|| inner.as_mut().poll(cx)))
                .unwrap_or_else(|panicked| Progress::Done(Ok(Err(panicked.into())), Signal::NONE));
            match done!(progress) {
                (Ok(outcome), _) => Progress::Done(outcome, Signal::NONE),
                (Err(refusal), _) => Progress::refused(refusal),
            }
        })
    }
}

opaque_debug!(ProcessBase, ProcessFuture<T, E>);
