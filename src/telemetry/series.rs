//! The instruments of one layer. An exporter may drop a series that is idle and leave its
//! instrument dead, so using the layer renews them.
//!
//! Invariants:
//! 1. The layer's share of a level gauge equals its entry in `levels`. The two change together
//!    under the read lock, and the share moves to a new instrument under the write lock.
//! 2. Registration runs under no lock. Each thread that finds a renewal due makes one, so none
//!    waits for another's, and none counts on a dead instrument meanwhile.

use std::{
    mem,
    sync::{
        Arc, PoisonError, RwLock, RwLockReadGuard,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    names::{Kind, Metric, Sort},
    recorder::{Instrument, RecorderId, VERSIONS},
};
use crate::time::Moment;

const RENEW_AFTER: Duration = Duration::from_millis(100);
const METRICS: usize = Metric::TABLE.len();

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
    instruments: [Option<Instrument>; METRICS],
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
    pub(super) fn add_own(&self, sort: Sort, n: usize, amount: f64) {
        if let Some(metric) = self.kind.nth(sort, n) {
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
            let registration = &instruments.versions[index];
            if let Some(recorder) = registration.due(version.find, now, may_adopt) {
                // Some recorders queue every description, so each gets them once.
                let describe = !registration.is_with(recorder);
                drop(instruments);
                self.renew(index, recorder, now, describe);
                instruments = self.read();
            }
        }
        instruments
    }

    #[cold]
    fn renew(&self, version: usize, recorder: RecorderId, now: Moment, describe: bool) {
        let common = Metric::COMMON.iter().map(|&metric| (metric, Some(self.kind.label())));
        let all = common.chain(self.kind.own().iter().map(|&metric| (metric, None)));
        // Ends up with the old instruments, and drops them after the lock is released.
        let mut fresh = Vec::from_iter(all.map(|(metric, kind)| {
            (metric, (VERSIONS[version].register)(metric, kind, &self.executor, describe))
        }));

        let mut instruments = self.instruments.write().unwrap_or_else(PoisonError::into_inner);
        let Instruments { levels, versions } = &mut *instruments;
        let registration = &mut versions[version];
        let is_new = !registration.is_with(recorder);
        if is_new && registration.is_final() {
            return;
        }
        registration.made = Some((recorder, now));
        for (metric, fresh) in &mut fresh {
            let Some(new) = fresh else { continue };
            let old = &mut registration.instruments[*metric as usize];
            let level = *levels[*metric as usize].get_mut() as f64;
            // Not `set`: layers with the same labels share a gauge.
            old.as_ref().filter(|_| level != 0.0).inspect(|old| old.add(-level));
            let is_uncounted = old.is_none() || (is_new && recorder.has_size);
            // Even adding 0 restarts the exporter's idle time.
            new.add(if *metric == Metric::ExecTotal && is_uncounted { 1.0 } else { level });
            mem::swap(old, fresh);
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
        if metric.sort() == Sort::Level {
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
        // In either direction, since two runtimes need not agree on the time.
        let is_old = self.made.is_some_and(|(_, at)| now.max(at).since(now.min(at)) > RENEW_AFTER);
        let adopts = may_adopt && !self.is_final();
        let found = (is_old || adopts).then(find)??;
        (if self.is_with(found) { is_old } else { adopts }).then_some(found)
    }
}
