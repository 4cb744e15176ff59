//! Histograms, reasons and warnings for all the calls or jobs of one name.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    Ending, MonitoredCall,
    names::Kind,
    samples::{Outcome, Sample, Samples},
    warnings::{Failure, Warnings},
};
use crate::{
    Reason, Verdict,
    call::{Refusal, Signal, is_dropped_by_timeout, monitor::CallHistory},
    time::Moment,
};

/// Is the same for monitors of the same name, and cheaper to pass along with a call than the name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct MonitorId(u64);

pub(crate) struct Monitor {
    pub(crate) id: MonitorId,
    pub(super) samples: Samples,
    warnings: Warnings,
    /// A bit for each kind of layer whose series have been registered.
    registered_kinds: AtomicU32,
}

impl Monitor {
    pub(crate) fn new(name: Arc<str>) -> Arc<Self> {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Arc::new(Self {
            id: MonitorId(hasher.finish()),
            samples: Samples::new(name),
            warnings: Warnings::new(),
            registered_kinds: AtomicU32::new(0),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.samples.executor
    }

    /// Registers the series that failures in this kind of layer would need. They have to exist at 0
    /// beforehand, since Prometheus sees no increase in the first value of a series.
    pub(crate) fn register_series_of(&self, kind: Kind, now: Moment) {
        use Outcome::{Cancelled, Error, Refused, Timeout};
        let bit = 1 << kind as u32;
        if self.registered_kinds.load(Relaxed) & bit != 0 {
            return;
        }
        let register = |sample| self.samples.register(sample, now);
        if self.registered_kinds.fetch_or(bit, Relaxed) == 0 {
            for outcome in [Outcome::Ok, Error, Timeout, Cancelled] {
                match kind {
                    Kind::Scheduler => register(Sample::Job(outcome)),
                    _ => {
                        register(Sample::Call(outcome));
                        register(Sample::Attempt(outcome));
                    }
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

    /// Counts the end of a call. `signal` came with its result, and `recorded` is its record if there
    /// is a metrics recorder.
    #[inline]
    pub(crate) fn end_call(
        &self,
        ending: Ending,
        signal: Signal,
        history: CallHistory,
        recorded: Option<&MonitoredCall>,
    ) {
        let reason = signal.refusal().and_then(Refusal::reason);
        let has_timed_out =
            history.has_timed_out || (ending == Ending::Cancel && is_dropped_by_timeout());
        let (outcome, failure) = match (ending, reason) {
            // This value is the response of a `ServerLayer` further in, which has counted its refusal.
            (Ending::Value, Some(_)) if !recorded.is_some_and(MonitoredCall::was_refused) => {
                (Outcome::Refused, None)
            }
            (Ending::Value, _) if !signal.calls_value_a_failure() => (Outcome::Ok, None),
            (Ending::Error, Some(reason)) => (Outcome::Refused, Some(Failure::Refused(reason))),
            (Ending::Error | Ending::Cancel, _) if has_timed_out => {
                (Outcome::Timeout, Some(Failure::TimedOut))
            }
            _ if ending == Ending::Cancel || signal.refusal() == Some(Refusal::ShutDown) => {
                (Outcome::Cancelled, None)
            }
            // An error such as "not found" is no reason for a warning.
            _ if signal.verdict() == Some(Verdict::Answered) => (Outcome::Error, None),
            _ if history.was_retried => (Outcome::Error, Some(Failure::RetriesUsedUp)),
            _ => (Outcome::Error, Some(Failure::Other)),
        };
        if let Some(recorded) = recorded {
            recorded.end(outcome, reason.filter(|_| ending == Ending::Error));
        }
        self.warn_of(failure);
    }

    /// Must be called at the end of every call or job, since there is no timer to send a warning.
    #[inline]
    pub(crate) fn warn_of(&self, failure: Option<Failure>) {
        self.warnings.note(self.name(), failure);
    }
}
