//! Histograms, reasons and warnings for all that is inside.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    call::{
        self, Progress, RequestFor, Role, Signal,
        monitor::{CallHistory, MonitorContext},
        poll_inner, poll_layer,
    },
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
    #[inline(always)]
    pub(crate) fn watch<F>(&self, call: impl FnOnce() -> F) -> MonitorFuture<F> {
        // A monitor of the same name further out counts the call already.
        let is_counted = call::monitor::read(|outer| outer.id) == Some(self.0.id);
        let mut watch = (!is_counted).then(|| Watch::begin(&self.0));
        let inner = Watch::enter(&mut watch, call);
        MonitorFuture { inner, watch }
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

    #[inline(always)]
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
    /// `None` once the call has been counted, or if another monitor counts it. This is declared last,
    /// so that the layers inside have recorded their part by the time that it is dropped.
    watch: Option<Watch>,
}

/// Counts a call when it is dropped.
struct Watch {
    monitor: Arc<telemetry::Monitor>,
    /// This is swapped with the context of the monitor further out during [`enter`](Self::enter).
    context: Option<MonitorContext>,
    /// How the call has ended, if it ends now.
    ending: Ending,
    signal: Signal,
}

impl Watch {
    #[inline]
    fn begin(monitor: &Arc<telemetry::Monitor>) -> Self {
        Self {
            monitor: Arc::clone(monitor),
            context: Some(MonitorContext {
                id: monitor.id,
                call: MonitoredCall::begin(monitor),
                history: CallHistory::default(),
            }),
            ending: Ending::Cancel,
            signal: Signal::NONE,
        }
    }

    /// Runs `f`, which makes or polls the inner call, under this monitor if there is one.
    #[inline(always)]
    fn enter<T>(watch: &mut Option<Self>, f: impl FnOnce() -> T) -> T {
        let _entered = watch
            .as_mut()
            .map(|watch| (Role::MONITORS.enter(), call::monitor::enter(&mut watch.context)));
        f()
    }

    #[inline]
    fn set_ending(watch: &mut Option<Self>, ending: Ending) {
        if let Some(watch) = watch {
            watch.ending = ending;
        }
    }

    /// Tells a monitor of another name further out what has happened to the call.
    #[inline]
    fn pass_history_outward(&self) {
        if Role::MONITORS.is_outside()
            && let Some(own) = &self.context
        {
            call::monitor::update_history(|outer| {
                outer.has_timed_out = own.history.has_timed_out;
                outer.was_retried |= own.history.was_retried;
            });
        }
    }
}

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        if let Some(MonitorContext { call, history, .. }) = &self.context {
            self.monitor.end_call(self.ending, self.signal, *history, call.as_deref());
        }
    }
}

impl<F: Future<Output = Result<T, E>>, T, E> Future for MonitorFuture<F> {
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        poll_layer(cx.waker(), || {
            // If the poll panics, the call counts as an error.
            Watch::set_ending(this.watch, Ending::Error);
            let progress = Watch::enter(this.watch, || poll_inner(|| this.inner.poll(cx)));
            Watch::set_ending(this.watch, Ending::Cancel);
            if let Progress::Done(outcome, signal) = &progress
                && let Some(watch) = this.watch
            {
                watch.ending = if outcome.is_ok() { Ending::Value } else { Ending::Error };
                watch.signal = *signal;
                watch.pass_history_outward();
                *this.watch = None;
            }
            progress
        })
    }
}

opaque_debug!(MonitorLayer, Monitor<S>, MonitorFuture<F>);
