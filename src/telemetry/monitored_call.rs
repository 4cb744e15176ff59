//! What a monitor learns of one call from the layers inside it.
//!
//! The work is whatever lies inside the innermost layer, which in an executor is the base. That
//! layer shows itself by being the first to end after calls have gone inward.

use std::{
    mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    Ending, Monitor,
    names::Kind,
    recorder,
    samples::{Outcome, Sample},
    warnings::Failure,
};
use crate::{
    Verdict,
    call::{Refusal, Signal, is_dropped_by_timeout, options},
    time::Moment,
    util::{Mutex, Scoped, scoped},
};

scoped! {
    /// Counts only while the options say so, and so stops at the base.
    Current: Option<Arc<MonitoredCall>> = None;
}

pub(crate) struct MonitoredCall {
    monitor: Arc<Monitor>,
    /// That of a monitor of another name around this one.
    outer: Option<Arc<MonitoredCall>>,
    /// `None` with no recorder.
    began: Option<Moment>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    is_going_inward: bool,
    /// The address of its series.
    innermost: Option<usize>,
    /// Its outcome may still be judged a failure.
    last_attempt: Option<(Outcome, Duration)>,
    refused_by: Option<Kind>,
    has_timed_out: bool,
    was_retried: bool,
}

impl MonitoredCall {
    /// `None` inside a monitor of the same name, which counts the call already.
    pub(crate) fn new(monitor: &Arc<Monitor>) -> Option<Arc<Self>> {
        let outer = Self::current();
        if outer.as_ref().is_some_and(|outer| outer.monitor.name() == monitor.name()) {
            return None;
        }
        let (monitor, began) = (Arc::clone(monitor), recorder::is_any().then(Moment::now));
        Some(Arc::new(Self { monitor, outer, began, notes: Mutex::new(Notes::default()) }))
    }

    /// Until the guard is dropped.
    pub(crate) fn put_in_force(self: &Arc<Self>) -> impl Sized + use<> {
        Current::scope(Some(Arc::clone(self)))
    }

    fn current() -> Option<Arc<Self>> {
        let probe = options::is_monitored().then(|| Current::replace(None))??;
        Current::set(Some(Arc::clone(&probe)));
        Some(probe)
    }

    pub(crate) fn note_timeout() {
        Self::current().inspect(|probe| probe.notes.lock().has_timed_out = true);
    }

    pub(crate) fn note_retry() {
        let Some(probe) = Self::current() else { return };
        let mut notes = probe.notes.lock();
        (notes.was_retried, notes.has_timed_out, notes.refused_by) = (true, false, None);
        let attempt = notes.last_attempt.take();
        drop(notes);
        probe.record_attempt(attempt, Moment::now());
    }

    fn record_attempt(&self, attempt: Option<(Outcome, Duration)>, now: Moment) {
        attempt.inspect(|(outcome, took)| self.monitor.time(Sample::Attempt(*outcome), *took, now));
    }

    /// `signal` is what came up with the call's outcome.
    pub(crate) fn end(&self, ending: Ending, signal: Signal) {
        let mut notes = mem::take(&mut *self.notes.lock());
        let (reason, verdict) = (signal.refusal().and_then(Refusal::reason), signal.verdict());
        notes.has_timed_out |= ending == Ending::Cancel && is_dropped_by_timeout();
        if let Some(mut outer) = self.outer.as_ref().map(|outer| outer.notes.lock()) {
            (outer.has_timed_out, outer.refused_by) = (notes.has_timed_out, notes.refused_by);
            outer.was_retried |= notes.was_retried;
        }
        let failure = if notes.was_retried { Failure::RetriesUsedUp } else { Failure::Other };
        let (outcome, failure) = match (ending, reason) {
            // With a value, it is the answer of a server's layer further in, which has counted it.
            (Ending::Value, Some(_)) if notes.refused_by.is_none() => (Outcome::Refused, None),
            (Ending::Value, _) if !is_judged_a_failure(signal) => (Outcome::Ok, None),
            (Ending::Error, Some(reason)) => (Outcome::Refused, Some(Failure::Refused(reason))),
            (Ending::Error | Ending::Cancel, _) if notes.has_timed_out => {
                (Outcome::Timeout, Some(Failure::TimedOut))
            }
            _ if ending == Ending::Cancel || signal.refusal() == Some(Refusal::ShutDown) => {
                (Outcome::Cancelled, None)
            }
            _ => (Outcome::Error, Some(failure).filter(|_| verdict != Some(Verdict::Answered))),
        };
        if let Some(began) = self.began {
            let now = Moment::now();
            self.record_attempt(notes.last_attempt, now);
            self.monitor.time(Sample::Call(outcome), now.since(began), now);
            if let (Some(Failure::Refused(reason)), Some(layer)) = (failure, notes.refused_by) {
                self.monitor.count_refusal(layer, reason, now);
            }
        }
        self.monitor.warn_of(failure);
    }
}

/// For a value.
fn is_judged_a_failure(signal: Signal) -> bool {
    signal.is_failure(&Ok::<(), ()>(()))
}

/// A monitored call's stay in one layer, while there is a recorder.
pub(crate) struct LayerSpan {
    probe: Arc<MonitoredCall>,
    is_queued: AtomicBool,
    admitted_at: OnceLock<Moment>,
}

impl LayerSpan {
    pub(super) fn begin(kind: Kind, now: Moment) -> Option<Arc<Self>> {
        // A job that the work spawns is no part of its call.
        let probe = MonitoredCall::current().filter(|_| kind != Kind::Scheduler)?;
        probe.monitor.meet(kind, now);
        probe.notes.lock().is_going_inward = true;
        Some(Arc::new(Self {
            probe,
            is_queued: AtomicBool::new(false),
            admitted_at: OnceLock::new(),
        }))
    }

    pub(super) fn queue(&self) {
        self.is_queued.store(true, Relaxed);
    }

    pub(crate) fn admit(&self) {
        self.admitted_at.get_or_init(Moment::now);
    }

    /// `layer` tells its layer from the others.
    pub(super) fn end(
        &self,
        kind: Kind,
        layer: usize,
        ending: Ending,
        signal: Signal,
        began: Moment,
        now: Moment,
    ) {
        let is_refused =
            ending == Ending::Error && signal.refusal().and_then(Refusal::reason).is_some();
        let was_queued = kind.has_queue() && self.is_queued.load(Relaxed);
        let admitted_at = if was_queued { self.admitted_at.get().copied() } else { Some(began) };

        let mut notes = self.probe.notes.lock();
        let (is_deepest, mut earlier) = (mem::take(&mut notes.is_going_inward), None);
        if is_refused {
            notes.refused_by = notes.refused_by.filter(|_| !is_deepest).or(Some(kind));
        } else if let Some(admitted_at) = admitted_at
            // These make several attempts in one stay.
            && !matches!(kind, Kind::Retry | Kind::Hedge)
            && (is_deepest || notes.innermost.map_or(kind.is_base(), |innermost| innermost == layer))
        {
            let outcome = match ending {
                Ending::Value => Outcome::Ok,
                Ending::Error
                    if notes.has_timed_out && matches!(kind, Kind::Timeout | Kind::Deadline) =>
                {
                    Outcome::Timeout
                }
                Ending::Error => Outcome::Error,
                Ending::Cancel if is_dropped_by_timeout() => Outcome::Timeout,
                Ending::Cancel => Outcome::Cancelled,
            };
            notes.innermost = Some(layer);
            earlier = notes.last_attempt.replace((outcome, now.since(admitted_at)));
        }
        if let Some((outcome @ Outcome::Ok, _)) = &mut notes.last_attempt
            && ending == Ending::Value
            && is_judged_a_failure(signal)
        {
            *outcome = Outcome::Error;
        }
        drop(notes);

        self.probe.record_attempt(earlier, now);
        if was_queued || (kind.has_queue() && !(is_refused && is_deepest)) {
            self.probe.monitor.time(
                Sample::QueueWait(kind),
                admitted_at.unwrap_or(now).since(began),
                now,
            );
        }
    }
}
