//! The value of each gauge, summed over all the layers that share its labels.
//!
//! Recorders differ in what adding to a gauge does. Prometheus's adds to the series,
//! OpenTelemetry's adds to a value that each handle has for itself, and statsd's does nothing.
//! Setting a gauge means the same to all of them, so the total is kept here, and set.
//!
//! Invariants:
//! 1. A total is changed and reported under the gauge's lock, so the last value that the recorder
//!    receives is the latest.
//! 2. An instrument is dropped only after the locks here are released.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError},
};

use super::{
    names::{Metric, MetricType},
    recorder::{Instrument, RecorderId},
};

/// A sum of seconds has to outlive its layers, so that the next layer of the same name continues
/// it. But once there are more gauges than this, those that no layer uses are forgotten, so that
/// names which come and go do not pile up.
const SWEEP_THRESHOLD: usize = 4096;

static GAUGES: LazyLock<Mutex<Gauges>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Gauges {
    by_key: HashMap<GaugeKey, Arc<Gauge>>,
    in_use_at_last_sweep: usize,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct GaugeKey {
    pub(super) version: usize,
    pub(super) recorder: RecorderId,
    pub(super) metric: Metric,
    pub(super) kind: Option<&'static str>,
    pub(super) executor: Arc<str>,
}

/// One series, which any number of layers add to.
pub(super) struct Gauge(Mutex<GaugeState>);

struct GaugeState {
    metric_type: MetricType,
    total: f64,
    /// The instrument from the latest registration.
    newest: Option<Instrument>,
    /// The instrument from the first registration. It is kept only for a sum of seconds, once a
    /// newer one has replaced it. See [`Gauge::add`].
    first: Option<Instrument>,
}

impl Gauge {
    /// Returns the gauge of this key, which reports through `instrument` from now on.
    pub(super) fn renewed(key: GaugeKey, instrument: Instrument) -> Arc<Self> {
        let gauge = Self::of(key);
        let mut state = lock(&gauge.0);
        let mut replaced = state.newest.replace(instrument);
        if state.metric_type == MetricType::Seconds && state.first.is_none() {
            mem::swap(&mut state.first, &mut replaced);
        }
        drop(state);
        gauge
    }

    fn of(key: GaugeKey) -> Arc<Self> {
        let state = GaugeState {
            metric_type: key.metric.metric_type(),
            total: 0.0,
            newest: None,
            first: None,
        };
        let mut gauges = lock(&GAUGES);
        let gauge = gauges.by_key.entry(key).or_insert_with(|| Arc::new(Self(Mutex::new(state))));
        let gauge = Arc::clone(gauge);
        let _forgotten = gauges.sweep();
        drop(gauges);
        gauge
    }

    pub(super) fn add(&self, amount: f64) {
        let mut state = lock(&self.0);
        state.total += amount;
        let Some(newest) = &state.newest else { return };
        if let Some(first) = &state.first {
            // A sum that the exporter has dropped as idle must start again from 0, but the exporter
            // does not say when it drops one. So report in both ways. While the first handle is
            // alive, setting it overrides the addition. Once the series has been dropped, that
            // handle is dead, and only the addition has an effect.
            newest.add(amount);
            first.set(state.total);
        } else {
            // Two threads' changes may arrive out of order and make the total negative for a
            // moment. statsd would read a negative value as a decrement.
            newest.set(state.total.max(0.0));
        }
    }
}

impl Gauges {
    /// Removes and returns the gauges that no layer uses, if there are many. The threshold grows
    /// with the gauges in use, so that the amortized cost stays constant.
    fn sweep(&mut self) -> Vec<(GaugeKey, Arc<Gauge>)> {
        if self.by_key.len() <= SWEEP_THRESHOLD.max(2 * self.in_use_at_last_sweep) {
            return Vec::new();
        }
        let unused = self.by_key.extract_if(|_, gauge| Arc::strong_count(gauge) == 1).collect();
        self.in_use_at_last_sweep = self.by_key.len();
        self.by_key.shrink_to(SWEEP_THRESHOLD);
        unused
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
