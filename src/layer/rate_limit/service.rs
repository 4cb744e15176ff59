//! A call under a rate limit.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::RateLimitLayer;
use crate::{
    FromFault, Verdict,
    admission::{RateLimiter, TokenWait},
    call::{BehindQueue, Dispatch, RequestFor, Signal},
    telemetry::{GaugeGuard, MeteredCall},
    util::{Rare, opaque_debug},
};

/// So that one wrong answer cannot cut a host off for good.
const LONGEST_THROTTLED_PAUSE: Duration = Duration::from_secs(120);

impl<S> Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit {
            inner: BehindQueue::new(inner),
            layer: Arc::new(Self { meter: self.meter.built(), ..self.clone() }),
        }
    }
}

/// The service of [`RateLimitLayer`].
#[derive(Clone)]
pub struct RateLimit<S> {
    inner: BehindQueue<S>,
    layer: Arc<RateLimitLayer>,
}

impl<S, R> Service<R> for RateLimit<S>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = RateLimitFuture<S, R, R::Future, R::Error>;

    always_ready!();

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let (inner, wait) = match self.layer.limiter.enter(self.layer.queue_limit) {
            Ok(None) => (self.inner.now(request), None),
            Ok(Some(wait)) => (self.inner.later(request), Some((wait, call.waiting()))),
            Err(refusal) => (Dispatch::refused(refusal), None),
        };
        RateLimitFuture { inner, wait: wait.into(), limiter: Arc::clone(&self.layer.limiter), call }
    }
}

/// The future of [`RateLimit`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct RateLimitFuture<S, R, F, E> {
    #[pin]
    inner: Dispatch<S, R, F, E>,
    wait: Rare<(Box<TokenWait>, GaugeGuard)>,
    limiter: Arc<RateLimiter>,
    call: MeteredCall,
}

impl<S, R, F, T, E> Future for RateLimitFuture<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.watch(cx.waker(), |call| {
            if let Some((wait, _)) = &mut **this.wait {
                if let Err(too_late) = ready!(Signal::queued_until(wait.poll(cx))) {
                    this.inner.set(Dispatch::refused(too_late));
                }
                **this.wait = None;
                call.admit();
            }
            Signal::None.tell();
            let outcome = ready!(this.inner.poll(cx));
            if let Some(Verdict::Throttled(Some(wait))) = Signal::told().verdict() {
                this.limiter.pause_current(wait.min(LONGEST_THROTTLED_PAUSE));
            }
            Poll::Ready(outcome)
        })
    }
}

opaque_debug!(RateLimitLayer, RateLimit<S>, RateLimitFuture<S, R, F, E>);
