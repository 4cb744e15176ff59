//! The instruments of a monitor, one for each set of labels. Like a layer's, they are registered
//! again when they are used after a while, in case the exporter has dropped them as idle.

use std::sync::{Arc, PoisonError, RwLock};

use super::{
    names::{Kind, Metric},
    recorder::{Instrument, Labels, RecorderId, VERSIONS},
    registration_lock::RegistrationLock,
    series::is_renewal_due,
};
use crate::{Reason, time::Moment};

/// The `outcome` label.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Ok,
    Error,
    Refused,
    Timeout,
    Cancelled,
}

/// Identifies one of a monitor's series: a metric and the values of its labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sample {
    Call(Outcome),
    Attempt(Outcome),
    QueueWait(Kind),
    Refused(Kind, Reason),
    Job(Outcome),
    JobWait,
}

impl Sample {
    fn series(self) -> (Metric, Labels) {
        let by_outcome = |outcome| {
            [
                Some((
                    "outcome",
                    ["ok", "error", "refused", "timeout", "cancelled"][outcome as usize],
                )),
                None,
            ]
        };
        match self {
            Self::Call(outcome) => (Metric::CallDuration, by_outcome(outcome)),
            Self::Attempt(outcome) => (Metric::AttemptDuration, by_outcome(outcome)),
            Self::QueueWait(kind) => (Metric::QueueWait, [Some(("layer", kind.label())), None]),
            Self::Refused(kind, reason) => (
                Metric::RefusedTotal,
                [Some(("layer", kind.label())), Some(("reason", reason.label()))],
            ),
            Self::Job(outcome) => (Metric::JobDuration, by_outcome(outcome)),
            Self::JobWait => (Metric::JobWait, [None; 2]),
        }
    }
}

pub(super) struct Samples {
    pub(super) executor: Arc<str>,
    /// There are a few dozen at most, so they are searched linearly.
    entries: RwLock<Vec<RegisteredSample>>,
}

struct RegisteredSample {
    sample: Sample,
    renewed_at: Moment,
    instruments: [Option<(RecorderId, Instrument)>; VERSIONS.len()],
}

impl Samples {
    pub(super) fn new(executor: Arc<str>) -> Self {
        Self { executor, entries: RwLock::default() }
    }

    pub(super) fn record(&self, sample: Sample, value: f64, now: Moment) {
        if !self.record_if(sample, value, |entry| !is_renewal_due(entry.renewed_at, now)) {
            self.register(sample, now);
            self.record_if(sample, value, |_| true);
        }
    }

    /// Records `value` if the series is registered and `is_usable`. Returns whether it did.
    fn record_if(
        &self,
        sample: Sample,
        value: f64,
        is_usable: impl Fn(&RegisteredSample) -> bool,
    ) -> bool {
        let entries = self.entries.read().unwrap_or_else(PoisonError::into_inner);
        let Some(entry) = entries.iter().find(|entry| entry.sample == sample && is_usable(entry))
        else {
            return false;
        };
        for (_, instrument) in entry.instruments.iter().flatten() {
            instrument.add(value);
        }
        true
    }

    /// Registers the series, or renews it. Like a layer, it stays with the first real recorder that
    /// it finds in each version of `metrics`.
    #[cold]
    pub(super) fn register(&self, sample: Sample, now: Moment) {
        let (metric, labels) = sample.series();
        let registration_lock = RegistrationLock::take();
        // The replaced instruments are swapped into this list. It is declared before the write
        // guard, so that they are dropped after that is released.
        let mut fresh = Vec::from_iter(VERSIONS.iter().map(|version| {
            Some((
                (version.find)()?,
                (version.register)(metric, labels, &self.executor, &registration_lock)?,
            ))
        }));
        if matches!(sample, Sample::Refused(..)) {
            // Adding 0 makes the series appear before the first refusal.
            for (_, counter) in fresh.iter().flatten() {
                counter.add(0.0);
            }
        }
        let mut entries = self.entries.write().unwrap_or_else(PoisonError::into_inner);
        let index = entries.iter().position(|entry| entry.sample == sample).unwrap_or_else(|| {
            entries.push(RegisteredSample {
                sample,
                renewed_at: now,
                instruments: [const { None }; VERSIONS.len()],
            });
            entries.len() - 1
        });
        entries[index].renewed_at = now;
        for (old, new) in entries[index].instruments.iter_mut().zip(&mut fresh) {
            let Some((recorder, _)) = new else { continue };
            if old
                .as_ref()
                .is_none_or(|(old_recorder, _)| old_recorder == recorder || !old_recorder.has_size)
            {
                std::mem::swap(old, new);
            }
        }
    }
}
