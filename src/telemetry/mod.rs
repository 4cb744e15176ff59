//! Metrics: one [`Meter`] for each layer, one [`MeteredCall`] guard for each call.

mod event_counters;
#[cfg(feature = "redis")]
mod fallback;
mod gauge;
mod guard;
mod monitor;
mod monitored_call;
mod names;
mod recorder;
mod registration_lock;
mod samples;
mod series;
mod warnings;

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use tracing::level_filters::LevelFilter;

#[cfg(feature = "redis")]
pub(crate) use self::fallback::FallbackGauge;
use self::series::Series;
pub(crate) use self::{
    guard::{Ending, GaugeGuard, MeteredCall, Stopwatch},
    monitor::{Monitor, MonitorId},
    monitored_call::{LayerSpan, MonitoredCall},
    names::{Kind, Metric},
    samples::Outcome,
    warnings::Failure,
};
use crate::{
    call::{Lifecycle, Mistakes, OnShutdown},
    time::Moment,
    util::{Mutex, Rare, emit},
};

/// The `executor` label of whatever was given no name.
pub(crate) const DEFAULT_NAME: &str = "default";
/// The `executor` label of what promises do without an executor.
pub(crate) const INTERNAL_NAME: &str = "internal";

/// A layer's identity in metrics and logs. Clones are the same layer.
#[derive(Clone)]
pub(crate) struct Meter(Arc<Identity>);

struct Identity {
    kind: Kind,
    name: Option<Arc<str>>,
    /// The series is created at the first use that finds a recorder.
    series: OnceLock<Arc<Series>>,
    /// Whether it has a series, or metrics are forced on. If not, a call only looks for a recorder.
    is_metered: AtomicBool,
    is_shut_down: Mutex<bool>,
    mistakes: Mistakes,
}

impl Meter {
    pub(crate) fn new(kind: Kind, name: Option<Arc<str>>) -> Self {
        Self(Arc::new(Identity {
            kind,
            mistakes: Mistakes::of(name.clone()),
            name,
            series: OnceLock::new(),
            is_metered: recorder::is_forced_on().into(),
            is_shut_down: Mutex::new(false),
        }))
    }

    pub(crate) fn named(&self, name: String) -> Self {
        Self::new(self.0.kind, Some(name.into()))
    }

    pub(crate) fn of_kind(&self, kind: Kind) -> Self {
        Self::new(kind, self.0.name.clone())
    }

    /// Returns the meter for this layer as part of an executor. It is shut down with the executor,
    /// and takes its name unless it has one.
    pub(crate) fn within(&self, lifecycle: &Lifecycle) -> Self {
        let name = self.0.name.as_ref().unwrap_or(lifecycle.name());
        let meter = Self::new(self.0.kind, Some(Arc::clone(name)));
        lifecycle.on_shutdown(Arc::clone(&meter.0) as _);
        meter
    }

    /// The meter for a service that is being built. The first one counts the layer.
    pub(crate) fn built(&self) -> Self {
        if let Some(series) = self.series() {
            drop(series.begin(Moment::now()));
        }
        self.clone()
    }

    pub(crate) fn name(&self) -> &str {
        self.0.name.as_deref().unwrap_or(DEFAULT_NAME)
    }

    /// Returns a clone only if debug events are enabled. A future that needs the name for nothing
    /// else then usually avoids the clone.
    #[inline]
    pub(crate) fn for_debug_events(&self) -> Rare<Self> {
        (LevelFilter::current() >= LevelFilter::DEBUG).then(|| self.clone()).into()
    }

    pub(crate) fn mistakes(&self) -> &Mistakes {
        &self.0.mistakes
    }

    pub(crate) fn kind_label(&self) -> &'static str {
        self.0.kind.label()
    }

    pub(crate) fn shut_down(&self) {
        self.0.shut_down();
    }

    #[inline]
    pub(crate) fn call(&self) -> MeteredCall {
        let may_count = self.0.is_metered.load(Ordering::Relaxed) || recorder::is_installed();
        if may_count { self.begin_call() } else { MeteredCall::UNMETERED }
    }

    #[inline(never)]
    fn begin_call(&self) -> MeteredCall {
        self.series().map_or(MeteredCall::UNMETERED, MeteredCall::begin)
    }

    /// Sets one of the layer's own gauges. Of two threads that do so at once, the one that finishes
    /// last has seen the latest value.
    pub(crate) fn set(&self, metric: Metric, value: impl Fn() -> usize) {
        if let Some(series) = self.series() {
            while series.begin(Moment::now()).set(metric, value()) {}
        }
    }

    /// Counts an event that few layers of its kind ever have. Until then there is no such series.
    pub(crate) fn count(&self, metric: Metric) {
        if let Some(series) = self.series() {
            recorder::count_once(metric, &series.executor);
        }
    }

    /// Counts and times one run of the poll function.
    pub(crate) fn poll(&self) -> Stopwatch {
        Stopwatch(self.series().map(|series| {
            let now = Moment::now();
            series.begin(now).add(Metric::PollTotal, 1.0);
            (series, now)
        }))
    }

    #[inline]
    fn series(&self) -> Option<Arc<Series>> {
        let series = self.0.series.get();
        series.or_else(|| recorder::is_any().then(|| self.0.make_series())).cloned()
    }
}

impl Identity {
    #[cold]
    fn make_series(&self) -> &Arc<Series> {
        let name = self.name.clone().unwrap_or_else(|| DEFAULT_NAME.into());
        self.is_metered.store(true, Ordering::Relaxed);
        // The lock is held throughout, so that a shutdown either is seen here or finds the series.
        let is_shut_down = self.is_shut_down.lock();
        self.series.get_or_init(|| Arc::new(Series::new(self.kind, name, !*is_shut_down)))
    }
}

impl OnShutdown for Identity {
    fn shut_down(&self) {
        *self.is_shut_down.lock() = true;
        if let Some(series) = self.series.get() {
            series.retire();
        }
    }
}

impl Drop for Identity {
    fn drop(&mut self) {
        if let Some(series) = self.series.get() {
            series.retire();
        }
    }
}

impl fmt::Debug for Meter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

/// Records the expiry of a deadline that belongs to no layer.
pub(crate) fn internal_timeout() {
    emit!(debug, executor = INTERNAL_NAME, "timed out");
    if recorder::is_any() {
        recorder::count_once(Metric::TimeoutTotal, &INTERNAL_NAME.into());
    }
}
