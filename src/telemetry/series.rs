//! The instruments of one layer. An exporter may drop a series that is idle and leave its
//! instrument dead, so using the layer renews them.
//!
//! Invariants:
//! 1. The layer's share of a level gauge equals its entry in `levels`. The two change together
//!    under the read lock, and the share moves to another recorder under the write lock.
//! 2. Registration runs under no lock of the layer's. Each thread that finds a renewal due waits
//!    for its [`RegistrationLock`] and looks again, so none counts on a dead instrument meanwhile.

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
/// Those from here on are a monitor's.
const METRICS: usize = Metric::CallDuration as usize;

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
    levels: [AtomicI64; METRICS],
    versions: [Registration; VERSIONS.len()],
}

struct Registration {
    /// With whom it was last made, and when.
    made: Option<(RecorderId, Moment)>,
    instruments: [Option<MetricHandle>; METRICS],
}

/// Where a layer's counts of one metric go.
enum MetricHandle {
    Counter(Instrument),
    Gauge(Arc<Gauge>),
}

impl Series {
    pub(super) fn new(kind: Kind, executor: Arc<str>, is_live: bool) -> Self {
        let levels = [const { AtomicI64::new(0) }; METRICS];
        levels[Metric::ExecInProgress as usize].store(is_live.into(), Relaxed);
        let versions = [const { Registration::NONE }; VERSIONS.len()];
        Self { kind, executor, instruments: RwLock::new(Instruments { levels, versions }) }
    }

    /// The instruments for new work, which may find a new recorder.
    pub(super) fn begin(&self, now: Moment) -> RwLockReadGuard<'_, Instruments> {
        self.renewed(now, true)
    }

    /// The instruments for work under way, which may be on a thread with another recorder.
    pub(super) fn resume(&self, now: Moment) -> RwLockReadGuard<'_, Instruments> {
        self.renewed(now, false)
    }

    /// Adds to the `n`th of the kind's own metrics of this sort.
    pub(super) fn add_own(&self, metric_type: MetricType, n: usize, amount: f64) {
        if let Some(metric) = self.kind.nth(metric_type, n) {
            self.resume(Moment::now()).add(metric, amount);
        }
    }

    /// Stops counting the layer as live. That is no use of it, so it renews nothing.
    pub(super) fn retire(&self) {
        let instruments = self.read();
        for metric in [Metric::ExecInProgress, Metric::AdaptiveLimit, Metric::BreakerOpen] {
            instruments.set(metric, 0);
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, Instruments> {
        self.instruments.read().unwrap_or_else(PoisonError::into_inner)
    }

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

        // Declared before the lock, so that they are dropped after it is released.
        let mut replaced = Vec::with_capacity(fresh.len());
        let mut instruments = self.instruments.write().unwrap_or_else(PoisonError::into_inner);
        let Instruments { levels, versions } = &mut *instruments;
        let registration = &mut versions[version];
        let is_new = !registration.is_with(recorder);
        if is_new && registration.is_final() {
            return;
        }
        registration.made = Some((recorder, now));
        for (metric, new) in fresh {
            let old = &mut registration.instruments[metric as usize];
            let is_same = old.as_ref().is_some_and(|old| old.is_same_gauge(&new));
            let share = if is_same { 0.0 } else { *levels[metric as usize].get_mut() as f64 };
            old.as_ref().filter(|_| share != 0.0).inspect(|old| old.add(-share));
            let is_uncounted = old.is_none() || (is_new && recorder.has_size);
            // Even adding 0 restarts the exporter's idle time, and brings a level back.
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
    /// Sets the layer's share of a level gauge, and says whether that changed it.
    pub(super) fn set(&self, metric: Metric, value: usize) -> bool {
        let change = value as i64 - self.levels[metric as usize].swap(value as i64, Relaxed);
        if change != 0 {
            self.report(metric, change as f64);
        }
        change != 0
    }

    pub(super) fn add(&self, metric: Metric, amount: f64) -> &Self {
        if metric.metric_type() == MetricType::Gauge {
            self.levels[metric as usize].fetch_add(amount as i64, Relaxed);
        }
        self.report(metric, amount);
        self
    }

    fn report(&self, metric: Metric, amount: f64) {
        for version in &self.versions {
            version.instruments[metric as usize].as_ref().inspect(|it| it.add(amount));
        }
    }
}

impl Registration {
    const NONE: Self = Self { made: None, instruments: [const { None }; METRICS] };

    fn is_with(&self, recorder: RecorderId) -> bool {
        self.made.is_some_and(|(with, _)| with == recorder)
    }

    /// A recorder without size may be the stand-in for none, so a later one replaces it.
    fn is_final(&self) -> bool {
        self.made.is_some_and(|(with, _)| with.has_size)
    }

    /// This thread's recorder, if the layer should register with it now.
    #[inline]
    fn due(
        &self,
        find: fn() -> Option<RecorderId>,
        now: Moment,
        may_adopt: bool,
    ) -> Option<RecorderId> {
        let is_old = self.made.is_some_and(|(_, at)| is_renewal_due(at, now));
        let adopts = may_adopt && !self.is_final();
        let found = (is_old || adopts).then(find)??;
        (if self.is_with(found) { is_old } else { adopts }).then_some(found)
    }
}
