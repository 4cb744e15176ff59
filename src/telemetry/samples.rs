//! The instruments of a monitor, one for each set of labels. As a layer's, they are renewed in use.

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

/// One series.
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
    /// A few dozen at most.
    entries: RwLock<Vec<Entry>>,
}

struct Entry {
    sample: Sample,
    renewed_at: Moment,
    instruments: [Option<(RecorderId, Instrument)>; VERSIONS.len()],
}

impl Samples {
    pub(super) fn new(executor: Arc<str>) -> Self {
        Self { executor, entries: RwLock::default() }
    }

    pub(super) fn record(&self, sample: Sample, value: f64, now: Moment) {
        let try_record = |is_renewed: bool| {
            let entries = self.entries.read().unwrap_or_else(PoisonError::into_inner);
            let entry = entries.iter().find(|entry| entry.sample == sample);
            let entry =
                entry.filter(|entry| is_renewed || !is_renewal_due(entry.renewed_at, now))?;
            entry.instruments.iter().flatten().for_each(|(_, instrument)| instrument.add(value));
            Some(())
        };
        if try_record(false).is_none() {
            self.register(sample, now);
            try_record(true);
        }
    }

    /// It keeps the first recorder that it finds of each version, as a layer does.
    #[cold]
    pub(super) fn register(&self, sample: Sample, now: Moment) {
        let ((metric, labels), registration_lock) = (sample.series(), RegistrationLock::take());
        // Declared before the lock, so that those it replaces are dropped after it is released.
        let mut fresh = Vec::from_iter(VERSIONS.iter().map(|version| {
            Some((
                (version.find)()?,
                (version.register)(metric, labels, &self.executor, &registration_lock)?,
            ))
        }));
        if matches!(sample, Sample::Refused(..)) {
            fresh.iter().flatten().for_each(|(_, counter)| counter.add(0.0));
        }
        let mut entries = self.entries.write().unwrap_or_else(PoisonError::into_inner);
        let index = entries.iter().position(|entry| entry.sample == sample).unwrap_or_else(|| {
            entries.push(Entry {
                sample,
                renewed_at: now,
                instruments: [const { None }; VERSIONS.len()],
            });
            entries.len() - 1
        });
        entries[index].renewed_at = now;
        for (old, new) in entries[index].instruments.iter_mut().zip(&mut fresh) {
            let Some((recorder, _)) = new else { continue };
            if old.as_ref().is_none_or(|(with, _)| with == recorder || !with.has_size) {
                std::mem::swap(old, new);
            }
        }
    }
}
