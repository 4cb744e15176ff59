//! The value of each gauge, over all the layers that share it.
//!
//! Recorders differ in what adding to a gauge does. Prometheus's adds to the series,
//! OpenTelemetry's to a value that each handle has for itself, and statsd's does nothing. Setting
//! one means the same to all of them, so the total is kept here.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError},
};

use super::{
    names::{Metric, MetricType},
    recorder::{Instrument, RecorderId},
};

/// A sum of seconds has to outlive its layers, for the next of the same name. Beyond this many
/// gauges those without a layer are forgotten, so that names which come and go do not pile up.
const FEWEST_KEPT: usize = 4096;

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

/// The recorder is told under the lock, so that the last total it hears of is the latest.
pub(super) struct Gauge(Mutex<State>);

struct State {
    metric_type: MetricType,
    total: f64,
    newest: Option<Instrument>,
    /// For a sum of seconds, once a newer one has come.
    first: Option<Instrument>,
}

impl Gauge {
    /// The gauge of this key, which reports through `instrument` from now on.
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
        let state =
            State { metric_type: key.metric.metric_type(), total: 0.0, newest: None, first: None };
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
            // A sum that the exporter has dropped as idle must start again from 0, and it does not
            // say when. Its first handle is dead from then on, which leaves only the adding.
            newest.add(amount);
            first.set(state.total);
        } else {
            // Two threads' changes may arrive out of order, and to statsd a sign means a change.
            newest.set(state.total.max(0.0));
        }
    }
}

impl Gauges {
    /// Takes out the gauges that no layer has, if there are many.
    fn sweep(&mut self) -> Vec<(GaugeKey, Arc<Gauge>)> {
        if self.by_key.len() <= FEWEST_KEPT.max(2 * self.in_use_at_last_sweep) {
            return Vec::new();
        }
        let unused = self.by_key.extract_if(|_, gauge| Arc::strong_count(gauge) == 1).collect();
        self.in_use_at_last_sweep = self.by_key.len();
        self.by_key.shrink_to(FEWEST_KEPT);
        unused
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
