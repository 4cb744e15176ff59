//! Histograms, reasons and warnings for all that is inside.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    Options,
    call::{Carried, RequestFor, Signal, budget},
    telemetry::{self, DEFAULT_NAME, Ending, MonitoredCall},
    util::opaque_debug,
};

/// Times each call, each attempt and each wait in a queue, counts refusals by their reason, and logs
/// a warning while calls fail. Put it outermost.
///
/// ```
/// use taskwright::{Backoff, Executor};
///
/// let api = Executor::named("api").tokio().with_throttle(8).with_retry(Backoff::default()).with_monitor();
/// ```
///
/// | Series, after `taskwright_` | Labels beside `executor` |
/// |---|---|
/// | `call_duration_seconds` | `outcome`: `ok`, `error`, `refused`, `timeout` or `cancelled` |
/// | `attempt_duration_seconds` | `outcome` |
/// | `queue_wait_seconds` | `layer` |
/// | `refused_total` | `layer`, `reason` |
///
/// A value that a [`Verdict`](crate::Verdict) calls a failure is an `error`. With no executor, an
/// attempt is what happens inside the innermost layer, and none is timed if that is retry or a hedge.
///
/// The first failure is logged at once. After that there is at most one warning in 10 s, with the
/// counts since the last. It has no timer, so those wait for the end of a later call.
///
/// Prometheus's exporter keeps every sample until it is scraped or `run_upkeep` is called. Clones are
/// one monitor, and a monitor inside another of the same name does nothing.
#[derive(Clone)]
pub struct MonitorLayer(Arc<telemetry::Monitor>);

impl MonitorLayer {
    /// A monitor with the name `default`.
    pub fn new() -> Self {
        Self(telemetry::Monitor::new(DEFAULT_NAME.into()))
    }

    /// Sets the `executor` label of its metrics and warnings.
    #[must_use = "this gives a new layer"]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self(telemetry::Monitor::new(name.into().into()))
    }

    /// Monitors the call that `call` makes.
    pub(crate) fn watch<F>(&self, call: impl FnOnce() -> F) -> MonitorFuture<F> {
        let watch = Watch { probe: MonitoredCall::new(&self.0), if_dropped: Ending::Cancel };
        let mut options = Options::new().monitored().over_current().carried();
        let _probe = watch.probe.as_ref().map(MonitoredCall::put_in_force);
        MonitorFuture { inner: options.in_force(call), options, watch }
    }
}

impl Default for MonitorLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for MonitorLayer {
    type Service = Monitor<S>;

    fn layer(&self, inner: S) -> Monitor<S> {
        Monitor { inner, layer: self.clone() }
    }
}

/// The service of [`MonitorLayer`].
#[derive(Clone)]
pub struct Monitor<S> {
    inner: S,
    layer: MonitorLayer,
}

impl<S: Service<R>, R: RequestFor<S>> Service<R> for Monitor<S> {
    type Response = R::Response;
    type Error = R::Error;
    type Future = MonitorFuture<R::Future>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        self.layer.watch(|| request.send_to(&mut self.inner))
    }
}

/// The future of [`Monitor`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct MonitorFuture<F> {
    #[pin]
    inner: F,
    options: Carried,
    // Declared last, so that the layers inside have had their say when it is dropped.
    watch: Watch,
}

struct Watch {
    /// `None` once the call has been counted.
    probe: Option<Arc<MonitoredCall>>,
    if_dropped: Ending,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.probe.take().inspect(|probe| probe.end(self.if_dropped, Signal::None));
    }
}

impl<F: Future<Output = Result<T, E>>, T, E> Future for MonitorFuture<F> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let _probe = this.watch.probe.as_ref().map(MonitoredCall::put_in_force);
        // It stays so if the poll panics.
        this.watch.if_dropped = Ending::Error;
        let (polled, signal) = Signal::during(|| {
            budget::poll(cx.waker(), || this.options.in_force(|| this.inner.poll(cx)))
        });
        this.watch.if_dropped = Ending::Cancel;
        let outcome = ready!(polled);
        let ending = if outcome.is_ok() { Ending::Value } else { Ending::Error };
        this.watch.probe.take().inspect(|probe| probe.end(ending, signal));
        Poll::Ready(outcome)
    }
}

opaque_debug!(MonitorLayer, Monitor<S>, MonitorFuture<F>);
