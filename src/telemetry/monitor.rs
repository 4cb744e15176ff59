//! Histograms, reasons and warnings for all the calls or jobs of one name.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    names::Kind,
    samples::{Outcome, Sample, Samples},
    warnings::{Failure, Warnings},
};
use crate::{Reason, time::Moment};

pub(crate) struct Monitor {
    pub(super) samples: Samples,
    warnings: Warnings,
    /// A bit for each kind of layer that a call has met.
    kinds_met: AtomicU32,
}

impl Monitor {
    pub(crate) fn new(name: Arc<str>) -> Arc<Self> {
        let (samples, warnings) = (Samples::new(name), Warnings::new());
        Arc::new(Self { samples, warnings, kinds_met: AtomicU32::new(0) })
    }

    pub(crate) fn name(&self) -> &str {
        &self.samples.executor
    }

    /// Makes the series that trouble would need, since Prometheus sees no increase in the first
    /// value of one.
    pub(crate) fn meet(&self, kind: Kind, now: Moment) {
        use Outcome::{Cancelled, Error, Refused, Timeout};
        let bit = 1 << kind as u32;
        if self.kinds_met.load(Relaxed) & bit != 0 {
            return;
        }
        let register = |sample| self.samples.register(sample, now);
        if self.kinds_met.fetch_or(bit, Relaxed) == 0 {
            for outcome in [Outcome::Ok, Error, Timeout, Cancelled] {
                match kind {
                    Kind::Scheduler => register(Sample::Job(outcome)),
                    _ => [Sample::Call(outcome), Sample::Attempt(outcome)]
                        .into_iter()
                        .for_each(register),
                }
            }
        }
        for reason in kind.reasons() {
            register(Sample::Refused(kind, *reason));
            if kind != Kind::Scheduler {
                register(Sample::Call(Refused));
            }
        }
    }

    pub(super) fn time(&self, sample: Sample, duration: Duration, now: Moment) {
        self.samples.record(sample, duration.as_secs_f64(), now);
    }

    pub(crate) fn time_job_wait(&self, wait: Duration, now: Moment) {
        self.time(Sample::JobWait, wait, now);
    }

    pub(crate) fn time_job(&self, outcome: Outcome, duration: Duration, now: Moment) {
        self.time(Sample::Job(outcome), duration, now);
    }

    pub(crate) fn count_refusal(&self, layer: Kind, reason: Reason, now: Moment) {
        self.samples.record(Sample::Refused(layer, reason), 1.0, now);
    }

    /// For the end of every call or job.
    pub(crate) fn warn_of(&self, failure: Option<Failure>) {
        self.warnings.note(self.name(), failure);
    }
}
