//! A time limit for each call.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::queue_time::QueueTime;
use crate::{
    Fault, FromFault,
    call::{Progress, RequestFor, Timed, done, monitor, options, poll_inner},
    telemetry::{Kind, Meter, MeteredCall, Metric},
    time::{ReusedTimer, Timer},
    util::{Rare, emit, opaque_debug},
};

/// Ends a call as `TimedOut`, and drops its work, if it takes too long.
///
/// The clock starts at the call and covers all inside this layer: queueing, back-off, polling.
/// An outcome that is ready wins over a timeout that has expired. What is inside does not know of
/// it; for that, use a [`DeadlineLayer`](super::DeadlineLayer).
#[derive(Clone, Debug)]
pub struct TimeoutLayer {
    timeout: Duration,
    meter: Meter,
}

impl TimeoutLayer {
    /// Allows each call `timeout`. `Duration::MAX` means no limit.
    pub fn new(timeout: Duration) -> Self {
        let meter = Meter::new(Kind::Timeout, None);
        Self { timeout, meter }
    }
}

metered_layer!(TimeoutLayer);

impl<S> Layer<S> for TimeoutLayer {
    type Service = Timeout<S>;

    fn layer(&self, inner: S) -> Timeout<S> {
        Timeout { inner, timeout: self.timeout, meter: self.meter.built() }
    }
}

/// The service of [`TimeoutLayer`].
#[derive(Clone)]
pub struct Timeout<S> {
    inner: S,
    timeout: Duration,
    meter: Meter,
}

impl<S, R> Service<R> for Timeout<S>
where
    S: Service<R>,
    R: RequestFor<S, Error: FromFault>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = TimeoutFuture<R::Future>;

    forward_readiness!();

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        TimeoutFuture::new(&self.meter, self.timeout, || request.send_to(&mut self.inner))
    }
}

/// The future of [`Timeout`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct TimeoutFuture<F> {
    #[pin]
    inner: Timed<F, ReusedTimer>,
    queue_time: QueueTime,
    call: MeteredCall,
    meter: Rare<Meter>,
}

impl<F> TimeoutFuture<F> {
    #[inline(always)]
    pub(crate) fn new(meter: &Meter, timeout: Duration, call: impl FnOnce() -> F) -> Self {
        Self {
            call: meter.call(),
            queue_time: QueueTime::Never,
            meter: meter.for_debug_events(),
            inner: Timed::new(ReusedTimer::after(timeout), call()),
        }
    }
}

impl<F, T, E> Future for TimeoutFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |call| {
            let progress = poll_inner(|| this.inner.poll(cx));
            this.queue_time.update(&progress);
            match done!(progress) {
                (Some(outcome), signal) => Progress::Done(outcome, signal),
                (None, _) => {
                    let error = timed_out(call, this.meter, "timeout");
                    Progress::Done(Err(error), this.queue_time.timed_out())
                }
            }
        })
    }
}

/// Counts and logs the expiry of a timeout or a deadline, and gives the call's error.
#[cold]
pub(super) fn timed_out<E: FromFault>(
    call: &MeteredCall,
    meter: &Rare<Meter>,
    layer: &'static str,
) -> E {
    call.add(Metric::TimeoutTotal, 1.0);
    monitor::update_history(|history| history.has_timed_out = true);
    let executor = meter.as_ref().map(Meter::name);
    let key = options::key().map(tracing::field::display);
    emit!(debug, executor, key, layer, "timed out");
    Fault::TimedOut.into()
}

opaque_debug!(Timeout<S>, TimeoutFuture<F>);
