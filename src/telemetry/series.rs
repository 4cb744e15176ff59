//! The instruments of one layer.
//!
//! An exporter may drop a series that is idle, and leave its instrument dead. So when a layer is
//! used and its instruments are older than [`RENEW_AFTER`], it *renews* them by registering again.
//!
//! Invariants:
//! 1. What the layer has added to a gauge of current counts equals its entry in `shares`. The two
//!    change together under the read lock, and the share moves to another recorder under the write
//!    lock.
//! 2. Registration runs under no lock of the layer's. Each thread that finds a renewal due waits
//!    for the [`RegistrationLock`] and checks again, so none counts on a dead instrument meanwhile.

use std::{
    sync::{
        Arc, PoisonError, RwLock, RwLockReadGuard,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    gauge::{Gauge, GaugeKey},
    names::{Kind, Metric, MetricType},
    recorder::{Instrument, RecorderId, VERSIONS},
    registration_lock::RegistrationLock,
};
use crate::time::Moment;

/// How long an instrument is used before it is registered again.
const RENEW_AFTER: Duration = Duration::from_millis(100);
/// The number of metrics that a layer can have. The later variants of [`Metric`] are a monitor's.
const LAYER_METRICS: usize = Metric::CallDuration as usize;

/// Returns whether an instrument that was registered at `registered_at` has to be registered again.
#[inline]
pub(super) fn is_renewal_due(registered_at: Moment, now: Moment) -> bool {
    // The distance counts in either direction, since two runtimes need not agree on the time.
    now.max(registered_at).since(now.min(registered_at)) > RENEW_AFTER
}

pub(crate) struct Series {
    pub(super) kind: Kind,
    pub(super) executor: Arc<str>,
    instruments: RwLock<Instruments>,
}

pub(super) struct Instruments {
    /// This layer's part of each gauge, by metric. Layers that have the same labels share a gauge.
    shares: [AtomicI64; LAYER_METRICS],
    versions: [Registration; VERSIONS.len()],
}

struct Registration {
    /// The recorder of the last registration, and its time.
    registered: Option<(RecorderId, Moment)>,
    instruments: [Option<MetricHandle>; LAYER_METRICS],
}

/// Where a layer's counts of one metric go.
enum MetricHandle {
    Counter(Instrument),
    Gauge(Arc<Gauge>),
}

impl Series {
    pub(super) fn new(kind: Kind, executor: Arc<str>, is_live: bool) -> Self {
        let shares = [const { AtomicI64::new(0) }; LAYER_METRICS];
        shares[Metric::ExecInProgress as usize].store(is_live.into(), Relaxed);
        let versions = [const { Registration::NONE }; VERSIONS.len()];
        Self { kind, executor, instruments: RwLock::new(Instruments { shares, versions }) }
    }

    /// Returns the instruments for new work. If the layer has no real recorder yet, it adopts this
    /// thread's.
    pub(super) fn begin(&self, now: Moment) -> RwLockReadGuard<'_, Instruments> {
        self.renewed(now, true)
    }

    /// Returns the instruments for work under way. That may have moved to a thread with another
    /// recorder, so this never adopts one.
    pub(super) fn resume(&self, now: Moment) -> RwLockReadGuard<'_, Instruments> {
        self.renewed(now, false)
    }

    /// Adds to the `n`th metric of this type among those that are specific to the layer's kind.
    pub(super) fn add_own(&self, metric_type: MetricType, n: usize, amount: f64) {
        if let Some(metric) = self.kind.nth(metric_type, n) {
            self.resume(Moment::now()).add(metric, amount);
        }
    }

    /// Stops counting the layer as live. This is not a use of the layer, so it renews nothing.
    pub(super) fn retire(&self) {
        let instruments = self.read();
        for metric in [Metric::ExecInProgress, Metric::AdaptiveLimit, Metric::BreakerOpen] {
            instruments.set(metric, 0);
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, Instruments> {
        self.instruments.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the instruments, after registering them again if that is due.
    #[inline]
    fn renewed(&self, now: Moment, may_adopt: bool) -> RwLockReadGuard<'_, Instruments> {
        let mut instruments = self.read();
        for (index, version) in VERSIONS.iter().enumerate() {
            if instruments.versions[index].due(version.find, now, may_adopt).is_some() {
                drop(instruments);
                self.renew(index, now, may_adopt);
                instruments = self.read();
            }
        }
        instruments
    }

    fn register(
        &self,
        version: usize,
        recorder: RecorderId,
        registration_lock: &RegistrationLock,
    ) -> Vec<(Metric, MetricHandle)> {
        let common = Metric::COMMON.iter().map(|&metric| (metric, Some(self.kind.label())));
        let all = common.chain(self.kind.own().iter().map(|&metric| (metric, None)));
        Vec::from_iter(all.filter_map(|(metric, kind)| {
            let labels = [kind.map(|kind| ("type", kind)), None];
            let instrument =
                (VERSIONS[version].register)(metric, labels, &self.executor, registration_lock)?;
            if metric.metric_type() == MetricType::Counter {
                return Some((metric, MetricHandle::Counter(instrument)));
            }
            let key =
                GaugeKey { version, recorder, metric, kind, executor: Arc::clone(&self.executor) };
            Some((metric, MetricHandle::Gauge(Gauge::renewed(key, instrument))))
        }))
    }

    #[cold]
    fn renew(&self, version: usize, now: Moment, may_adopt: bool) {
        let registration_lock = RegistrationLock::take();
        let due = self.read().versions[version].due(VERSIONS[version].find, now, may_adopt);
        let Some(recorder) = due else { return };
        let fresh = self.register(version, recorder, &registration_lock);

        // This is declared before the write guard, so that the replaced handles are dropped after
        // that is released.
        let mut replaced = Vec::with_capacity(fresh.len());
        let mut instruments = self.instruments.write().unwrap_or_else(PoisonError::into_inner);
        let Instruments { shares, versions } = &mut *instruments;
        let registration = &mut versions[version];
        let is_new = !registration.is_with(recorder);
        if is_new && registration.is_final() {
            return;
        }
        registration.registered = Some((recorder, now));
        for (metric, new) in fresh {
            let old = &mut registration.instruments[metric as usize];
            // If the gauge is another one than before, move the layer's share over to it.
            let is_same = old.as_ref().is_some_and(|old| old.is_same_gauge(&new));
            let share = if is_same { 0.0 } else { *shares[metric as usize].get_mut() as f64 };
            if share != 0.0
                && let Some(old) = old
            {
                old.add(-share);
            }
            let is_uncounted = old.is_none() || (is_new && recorder.has_size);
            // Each real recorder counts the layer once as built. For the other metrics, even adding
            // 0 restarts the exporter's idle time, and reports a gauge's total again.
            new.add(if metric == Metric::ExecTotal && is_uncounted { 1.0 } else { share });
            replaced.push(old.replace(new));
        }
    }
}

impl MetricHandle {
    fn is_same_gauge(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Gauge(own), Self::Gauge(other)) if Arc::ptr_eq(own, other))
    }

    fn add(&self, amount: f64) {
        match self {
            Self::Counter(counter) => counter.add(amount),
            Self::Gauge(gauge) => gauge.add(amount),
        }
    }
}

impl Instruments {
    /// Sets the layer's share of a gauge, and returns whether that changed it.
    pub(super) fn set(&self, metric: Metric, value: usize) -> bool {
        let change = value as i64 - self.shares[metric as usize].swap(value as i64, Relaxed);
        if change != 0 {
            self.report(metric, change as f64);
        }
        change != 0
    }

    pub(super) fn add(&self, metric: Metric, amount: f64) -> &Self {
        if metric.metric_type() == MetricType::Gauge {
            self.shares[metric as usize].fetch_add(amount as i64, Relaxed);
        }
        self.report(metric, amount);
        self
    }

    fn report(&self, metric: Metric, amount: f64) {
        for version in &self.versions {
            if let Some(handle) = &version.instruments[metric as usize] {
                handle.add(amount);
            }
        }
    }
}

impl Registration {
    const NONE: Self = Self { registered: None, instruments: [const { None }; LAYER_METRICS] };

    fn is_with(&self, recorder: RecorderId) -> bool {
        self.registered.is_some_and(|(registered_with, _)| registered_with == recorder)
    }

    /// Returns whether the layer stays with its recorder. A zero-sized one may be the no-op
    /// recorder, so a later one replaces it.
    fn is_final(&self) -> bool {
        self.registered.is_some_and(|(registered_with, _)| registered_with.has_size)
    }

    /// Returns this thread's recorder if the layer should register with it now: either to renew its
    /// instruments, or to adopt that recorder.
    #[inline]
    fn due(
        &self,
        find: fn() -> Option<RecorderId>,
        now: Moment,
        may_adopt: bool,
    ) -> Option<RecorderId> {
        let is_old = self.registered.is_some_and(|(_, at)| is_renewal_due(at, now));
        let adopts = may_adopt && !self.is_final();
        if !is_old && !adopts {
            return None;
        }
        let found = find()?;
        let is_due = if self.is_with(found) { is_old } else { adopts };
        is_due.then_some(found)
    }
}
