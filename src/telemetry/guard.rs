//! Guards that keep the gauges right: each takes back on drop what it added.

use std::{
    mem::ManuallyDrop,
    sync::Arc,
    task::{Poll, Waker},
};

use super::{
    monitored_call::LayerSpan,
    names::{Kind, Metric, MetricType},
    recorder,
    series::Series,
};
use crate::{
    call::{Progress, Signal, poll_layer},
    time::Moment,
    util::emit,
};

// Every layer's future carries these.
const _: () = assert!(size_of::<MeteredCall>() <= 24 && size_of::<GaugeGuard>() <= 8);

/// How a call ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Value,
    Error,
    Cancel,
}

/// The metrics of one call in one layer. If it is dropped before the call ends, the call counts as
/// cancelled.
///
/// Here and in [`GaugeGuard`], `Drop` empties the field in a cold function. `ManuallyDrop` keeps
/// the compiler from also inlining the field's drop glue into every future.
pub(crate) struct MeteredCall(ManuallyDrop<Option<Metered>>);

struct Metered {
    series: Arc<Series>,
    began: Moment,
    /// This is set only if the call is under a monitor.
    layer_span: Option<Arc<LayerSpan>>,
}

impl MeteredCall {
    pub(crate) const UNMETERED: Self = Self(ManuallyDrop::new(None));

    pub(super) fn begin(series: Arc<Series>) -> Self {
        let now = Moment::now();
        series.begin(now).add(Metric::FutureTotal, 1.0).add(Metric::FutureInProgress, 1.0);
        let layer_span = LayerSpan::begin(series.kind, now);
        Self(ManuallyDrop::new(Some(Metered { series, began: now, layer_span })))
    }

    #[inline]
    pub(crate) fn is_metered(&self) -> bool {
        self.0.is_some()
    }

    /// Runs one poll of a layer under tokio's budget, and reports its progress to the layer outside.
    /// A result or a panic ends the call in the metrics.
    #[inline(always)]
    pub(crate) fn poll<T, E>(
        &mut self,
        waker: &Waker,
        poll: impl FnOnce(&mut Self) -> Progress<Result<T, E>>,
    ) -> Poll<Result<T, E>> {
        /// Ends the call as an error if the poll panics. Otherwise it is forgotten.
        struct EndOnPanic<'a>(&'a mut MeteredCall);

        impl Drop for EndOnPanic<'_> {
            fn drop(&mut self) {
                self.0.end(Ending::Error);
            }
        }

        poll_layer(waker, || {
            let guard = EndOnPanic(self);
            let progress = poll(guard.0);
            std::mem::forget(guard);
            if self.is_metered()
                && let Progress::Done(outcome, signal) = &progress
            {
                self.record(if outcome.is_ok() { Ending::Value } else { Ending::Error }, *signal);
            }
            progress
        })
    }

    /// Ends the call in the metrics, unless it has ended already.
    #[inline]
    pub(crate) fn end(&mut self, ending: Ending) {
        if self.is_metered() {
            self.record(ending, Signal::NONE);
        }
    }

    #[cold]
    fn record(&mut self, ending: Ending, signal: Signal) {
        let Some(Metered { series, began, layer_span }) = self.0.take() else { return };
        let now = Moment::now();
        if let Some(layer_span) = layer_span {
            layer_span.end(series.kind, Arc::as_ptr(&series).addr(), ending, signal, began, now);
        }
        let instruments = series.resume(now);
        match ending {
            Ending::Value => {}
            Ending::Error => _ = instruments.add(Metric::FutureError, 1.0),
            Ending::Cancel => _ = instruments.add(Metric::FutureCancel, 1.0),
        }
        instruments.add(Metric::FutureTime, now.since(began).as_secs_f64());
        instruments.add(Metric::FutureInProgress, -1.0);
    }

    /// Adds to one of the layer's own metrics.
    pub(crate) fn add(&self, metric: Metric, amount: f64) {
        if let Some(Metered { series, .. }) = &*self.0 {
            series.resume(Moment::now()).add(metric, amount);
        }
    }

    pub(crate) fn cancel_for_shutdown(&mut self) {
        emit!(debug, "cancelled by shutdown");
        match &*self.0 {
            Some(Metered { series, .. }) if series.kind == Kind::CancelOnShutdown => {
                self.add(Metric::ShutdownCancel, 1.0)
            }
            // Few retry layers ever do this, so they have no such series until then.
            Some(Metered { series, .. }) => {
                recorder::count_once(Metric::ShutdownCancel, &series.executor)
            }
            None => {}
        }
        self.end(Ending::Cancel);
    }

    /// Counts the call in its layer's gauge of those that wait.
    pub(crate) fn waiting(&self) -> GaugeGuard {
        self.queued();
        GaugeGuard::raise(self.series())
    }

    /// Tells a monitor that the call is in its layer's queue, until it is admitted.
    pub(crate) fn queued(&self) -> Option<&Arc<LayerSpan>> {
        let layer_span = self.0.as_ref()?.layer_span.as_ref()?;
        layer_span.queue();
        Some(layer_span)
    }

    /// Tells a monitor that the wait in the layer's queue is over.
    pub(crate) fn left_queue(&self) {
        if let Some(layer_span) = self.queued() {
            layer_span.left_queue();
        }
    }

    /// Times a back-off.
    pub(crate) fn stopwatch(&self) -> Stopwatch {
        Stopwatch(self.series().map(|series| (series, Moment::now())))
    }

    pub(crate) fn series(&self) -> Option<Arc<Series>> {
        self.0.as_ref().map(|metered| Arc::clone(&metered.series))
    }
}

impl Drop for MeteredCall {
    #[inline]
    fn drop(&mut self) {
        self.end(Ending::Cancel);
    }
}

/// Adds one to the `N`th of its layer's own gauges until it is dropped. `N` is in the type so that
/// the guard is one word.
#[derive(Default)]
pub(crate) struct GaugeGuard<const N: usize = 0>(ManuallyDrop<Option<Arc<Series>>>);

impl<const N: usize> GaugeGuard<N> {
    pub(crate) fn raise(series: Option<Arc<Series>>) -> Self {
        if let Some(series) = &series {
            series.add_own(MetricType::Gauge, N, 1.0);
        }
        Self(ManuallyDrop::new(series))
    }

    #[cold]
    fn lower(&mut self) {
        if let Some(series) = self.0.take() {
            series.add_own(MetricType::Gauge, N, -1.0);
        }
    }
}

impl<const N: usize> Drop for GaugeGuard<N> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.lower();
        }
    }
}

/// Adds its lifetime to the layer's own sum of seconds.
pub(crate) struct Stopwatch(pub(super) Option<(Arc<Series>, Moment)>);

impl Stopwatch {
    pub(crate) fn count_failure(&self) {
        if let Some((series, _)) = &self.0 {
            series.resume(Moment::now()).add(Metric::PollError, 1.0);
        }
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        if let Some((series, began)) = &self.0 {
            series.add_own(MetricType::Seconds, 0, Moment::now().since(*began).as_secs_f64());
        }
    }
}
