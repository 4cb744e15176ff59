//! The limit on requests at once, in all and for each client.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::Response;
use pin_project::pin_project;
use tower_service::Service;

use super::ServerConfig;
use crate::{
    Fault, Key,
    admission::{Limiter, Reservation, Shed},
    call::{BehindQueue, Mistake, Mistakes, Progress, Refusal, poll_inner},
    http::{Handler, HandlerFuture},
    layer::GateFuture,
    snapshot::LayerSnapshot,
    telemetry::{Kind, Meter},
};

/// The longest wait for a slot. That absorbs a burst, and a client that is refused after it has lost
/// no more than the `Retry-After` that it is given.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Under lasting overload a longer wait serves no more requests, so it is cut by this factor.
const OVERLOAD_FACTOR: u32 = 10;

/// The policy has no limit on its queue, so it has this refusal free for a client that holds all the
/// slots that it may. That sets it apart from an overloaded server, in the response and in the metrics.
pub(super) const CLIENT_HAS_NO_SLOT: Refusal = Refusal::QueueFull;

pub(super) struct Slots {
    limiter: Arc<Limiter>,
    meter: Meter,
    mistakes: Mistakes,
}

impl Slots {
    pub(super) fn new(name: &Arc<str>, config: &ServerConfig) -> Self {
        let meter = Meter::new(Kind::SheddingThrottle, Some(Arc::clone(name))).built();
        let mistakes = Mistakes::of(Some(Arc::clone(name)));
        let slots = Self { limiter: Limiter::new(None), meter, mistakes };
        slots.reload(config);
        slots
    }

    pub(super) fn reload(&self, config: &ServerConfig) {
        // A request that has waited must still have time to be served.
        let wait = (config.timeout / 2).clamp(Duration::from_nanos(1), LONGEST_WAIT);
        self.limiter.set_shed(Shed::new(wait / OVERLOAD_FACTOR, wait));
        self.limiter.set_limit(Some(config.max_concurrency));
        self.limiter.set_limit_per_key(config.slots_per_client());
    }

    pub(super) fn snapshot(&self) -> LayerSnapshot {
        LayerSnapshot::of(self.meter.kind_label(), self.meter.name().into(), Some(&*self.limiter))
    }

    /// Takes a slot for the request and calls the service, or else queues the request.
    #[inline(always)]
    pub(super) fn call<S, R, B>(
        &self,
        key: Option<&Key>,
        priority: i32,
        service: &mut BehindQueue<Handler<S>>,
        request: R,
    ) -> UnderSlots<S, R, S::Future>
    where
        S: Service<R, Response = Response<B>, Error = Infallible> + Clone,
    {
        let call = self.meter.call();
        let admission = self.limiter.enter_as(key, priority);
        let is_queued = admission.as_ref().is_ok_and(|reservation| !reservation.has_slot());
        let is_client_at_limit =
            is_queued && key.is_some_and(|key| self.limiter.is_at_own_limit(key));
        if is_queued && !is_client_at_limit {
            self.warn_if_full_of_streams();
        }
        UnderSlots {
            is_client_at_limit,
            inner: GateFuture::admitted(call, admission, service, request),
        }
    }

    /// A server that is full of open streams looks overloaded while it has nothing to do.
    #[cold]
    fn warn_if_full_of_streams(&self) {
        if !self.mistakes.is_settled(Mistake::StreamsHoldSlots) && self.limiter.is_mostly_streams()
        {
            self.mistakes.warn(Mistake::StreamsHoldSlots);
        }
    }
}

/// A request that has a slot, or waits for one.
#[pin_project]
pub(super) struct UnderSlots<S, R, A> {
    #[pin]
    inner: GateFuture<Handler<S>, R, HandlerFuture<A>, Fault, Reservation>,
    /// Whether the request had to wait because of its own client's other requests.
    is_client_at_limit: bool,
}

impl<S, R, A, B> Future for UnderSlots<S, R, A>
where
    S: Service<R, Response = Response<B>, Error = Infallible, Future = A>,
    A: Future<Output = Result<Response<B>, Infallible>>,
{
    type Output = Result<Response<B>, Fault>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if !*this.is_client_at_limit {
            return this.inner.poll(cx);
        }
        match poll_inner(|| this.inner.poll(cx)) {
            Progress::Done(Err(_), signal) if signal.refusal() == Some(Refusal::Shed) => {
                Progress::refused(CLIENT_HAS_NO_SLOT).report()
            }
            progress => progress.report(),
        }
    }
}
