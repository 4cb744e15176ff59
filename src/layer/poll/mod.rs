//! Watches many remote tasks with one request.

mod driver;
mod entry;
mod tickets;
mod wait;

use std::{
    convert::identity,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

pub use self::entry::PollDescriptor;
use self::{tickets::Tickets, wait::TicketWait};
use super::continuation::Continuation;
use crate::{
    BoxError, FromFault,
    call::{CloneCount, Lifecycle, RequestFor},
    snapshot::Inspect,
    telemetry::{Kind, Meter, MeteredCall},
    util::{chain, clone_fields, opaque_debug},
};

/// Waits for remote tasks by polling. The inner service starts a task and returns a ticket. One
/// poll function watches all tickets, and ends each call when its task is done.
///
/// ```
/// use std::time::Duration;
/// use taskwright::layer::{PollDescriptor, PollLayer};
/// use taskwright::{Executor, Fault};
///
/// # async fn finished(ids: Vec<u32>) -> std::io::Result<Vec<u32>> { Ok(ids) }
/// # async fn delete(id: u32) -> std::io::Result<bool> { Ok(true) }
/// # #[tokio::main] async fn main() {
/// let watch = PollLayer::new(|batch: Vec<PollDescriptor<u32, String, Fault>>| async move {
///     let done = finished(batch.iter().map(|task| *task.result()).collect()).await?;
///     for task in batch.iter().filter(|task| done.contains(task.result())) {
///         task.yield_result(format!("task {} is done", task.result()));
///     }
///     Ok(None)
/// })
/// .cancel_fn(|id| async move { Ok(delete(id).await?) })
/// .interval(Duration::from_secs(1));
///
/// let remote = Executor::tokio().with_poll(watch);
/// assert_eq!(remote.submit(|| async { Ok(7) }).await.unwrap(), "task 7 is done");
/// # }
/// ```
///
/// Polls never overlap, and none is made while there are no tickets, so give the function's own
/// request a timeout. An inner error fails the call without polling. One layer value, with its
/// clones, is one list of tickets with one set of settings. Polls run on the runtime of the call
/// whose ticket found the list empty, and pause while that runtime is not driven.
pub struct PollLayer<Ticket, T, E> {
    owner: Arc<Owner<Ticket, T, E>>,
    /// The owner's list as a trait object. It is made in `new`, the only place with the bounds for
    /// that.
    inspected: Arc<dyn Inspect>,
    clones: CloneCount,
    meter: Meter,
}

/// Keeps the driver running. Layers, services and calls hold it, but the driver does not, and ends
/// when this is dropped.
struct Owner<K, T, E> {
    list: Arc<Tickets<K, T, E>>,
}

impl<K, T, E> Drop for Owner<K, T, E> {
    fn drop(&mut self) {
        self.list.released.cancel();
    }
}

impl<Ticket, T, E> PollLayer<Ticket, T, E>
where
    Ticket: Send + Sync + 'static,
    T: Send + 'static,
    E: Send + 'static,
{
    /// `poll_fn` gets the unresolved calls, oldest first. `Ok(Some(wait))` sets the wait before
    /// its next call; `Ok(None)` leaves that to the layer.
    ///
    /// If it fails or panics, the unresolved calls of that batch get `Fault::Poll`, and polling
    /// goes on for others. Their remote tasks are not cancelled, so consider
    /// [`tolerate_errors`](Self::tolerate_errors).
    pub fn new<F, Fut>(poll_fn: F) -> Self
    where
        F: Fn(Vec<PollDescriptor<Ticket, T, E>>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Option<Duration>, BoxError>> + Send + 'static,
    {
        let poll_fn = Arc::new(poll_fn);
        let list = Arc::new(Tickets::new(Box::new(move |batch| {
            let poll_fn = Arc::clone(&poll_fn);
            Box::pin(async move { poll_fn(batch).await })
        })));
        Self {
            inspected: list.clone(),
            owner: Arc::new(Owner { list }),
            clones: CloneCount::default(),
            meter: Meter::new(Kind::Poll, None),
        }
    }

    /// Sets the function that cancels a remote task. It runs only for a call that is being polled,
    /// in a task of its own, so a slow one delays neither polls nor other cancels.
    ///
    /// For `Handle::cancel`, false or an error refuses, and polling goes on. For a drop, an abort,
    /// a timeout or a cancelling shutdown it runs once and its answer is only logged. Under
    /// `Executor::with_poll`, `shutdown` waits for it.
    #[must_use]
    #[track_caller]
    pub fn cancel_fn<F, Fut>(self, cancel_fn: F) -> Self
    where
        Ticket: Clone,
        F: Fn(Ticket) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<bool, BoxError>> + Send + 'static,
    {
        self.clones.check("cancel_fn");
        let cancel_fn = Arc::new(cancel_fn);
        self.owner.list.set_cancel_fn(Arc::new(move |entry| {
            let cancel_fn = Arc::clone(&cancel_fn);
            Box::pin(async move { cancel_fn(entry.ticket().clone()).await })
        }));
        self
    }
}

impl<Ticket, T, E> PollLayer<Ticket, T, E> {
    /// The wait from the end of one poll to the next. Default: 5 s.
    #[must_use]
    #[track_caller]
    pub fn interval(self, interval: Duration) -> Self {
        self.clones.check("interval");
        self.owner.list.configure(|settings| settings.interval = interval);
        self
    }

    /// A new ticket brings the next poll forward, but not closer than this to the last one, nor
    /// before a wait that the function asked for. Default: 100 ms, or the interval if shorter.
    #[must_use]
    #[track_caller]
    pub fn min_interval(self, min_interval: Duration) -> Self {
        self.clones.check("min_interval");
        self.owner.list.configure(|settings| settings.min_interval = min_interval);
        self
    }

    /// Splits a longer list over several calls of the function, made back to back unless it asks
    /// for a wait. Default: no limit.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[must_use]
    #[track_caller]
    pub fn max_batch(self, max_batch: usize) -> Self {
        assert!(max_batch > 0, "max_batch must be at least 1, got 0");
        self.clones.check("max_batch");
        self.owner.list.configure(|settings| settings.max_batch = max_batch);
        self
    }

    /// Lets a call survive this many failed polls in a row. Default: 0.
    #[must_use]
    #[track_caller]
    pub fn tolerate_errors(self, errors: u32) -> Self {
        self.clones.check("tolerate_errors");
        self.owner.list.configure(|settings| settings.tolerated_errors = errors);
        self
    }

    /// Polls now, or as soon as the poll under way has ended. Does nothing without tickets.
    pub fn notify(&self) {
        self.owner.list.notify();
    }

    /// Builds the service. Its cancel functions count as unfinished work in `lifecycle`.
    pub(crate) fn service<S>(
        &self,
        inner: S,
        lifecycle: Option<Arc<Lifecycle>>,
    ) -> Polling<S, Ticket, T, E> {
        let meter = self.meter.built();
        let layer = Self { meter, ..self.clone() };
        let shared = Arc::new(Shared { layer, lifecycle });
        Polling { inner, shared }
    }
}

metered_layer!(PollLayer<Ticket, T, E>, state: inspected);

clone_fields!([Ticket, T, E] PollLayer<Ticket, T, E> { owner, inspected, clones, meter });

impl<S, Ticket, T, E> Layer<S> for PollLayer<Ticket, T, E> {
    type Service = Polling<S, Ticket, T, E>;

    fn layer(&self, inner: S) -> Self::Service {
        self.service(inner, None)
    }
}

/// The service of [`PollLayer`].
pub struct Polling<S, Ticket, T, E> {
    inner: S,
    shared: Arc<Shared<Ticket, T, E>>,
}

/// What the clones of one [`Polling`] service and their calls share.
struct Shared<K, T, E> {
    layer: PollLayer<K, T, E>,
    lifecycle: Option<Arc<Lifecycle>>,
}

clone_fields!([S: Clone, Ticket, T, E] Polling<S, Ticket, T, E> { inner, shared });

impl<S, R, Ticket, T, E> Service<R> for Polling<S, Ticket, T, E>
where
    S: Service<R>,
    R: RequestFor<S, Response = Ticket, Error = E>,
    Ticket: Send + Sync + 'static,
    T: Send + 'static,
    E: FromFault + Send + 'static,
{
    type Response = T;
    type Error = E;
    type Future = PollFuture<R::Future, Ticket, T, E>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.shared.layer.meter.call();
        let inner = Continuation::new(request.send_to(&mut self.inner), Arc::clone(&self.shared));
        PollFuture { inner, call }
    }
}

/// The future of [`Polling`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct PollFuture<F, Ticket, T, E> {
    #[pin]
    inner: TicketThenWait<F, Ticket, T, E>,
    call: MeteredCall,
}

type TicketThenWait<F, K, T, E> = Continuation<F, Arc<Shared<K, T, E>>, TicketWait<K, T, E>>;

impl<F, Ticket, T, E> Future for PollFuture<F, Ticket, T, E>
where
    F: Future<Output = Result<Ticket, E>>,
    Ticket: Send + Sync + 'static,
    T: Send + 'static,
    E: FromFault + Send + 'static,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            let pick_ticket = |outcome| chain::on_value(outcome, identity);
            this.inner.poll(cx, pick_ticket, TicketWait::begin)
        })
    }
}

opaque_debug!(PollLayer<Ticket, T, E>, Polling<S, Ticket, T, E>, PollFuture<F, Ticket, T, E>);
