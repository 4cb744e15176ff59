//! What a monitor records of one call, from the layers inside it. This needs a metrics recorder.
//!
//! An attempt is the time spent inside the innermost layer, which in an executor is the base. A
//! layer does not know how deep it is. But each layer begins its [`LayerSpan`] before those inside
//! it and ends it after them, so the first span to end after any has begun is the innermost.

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
};
use crate::{
    Reason,
    call::{self, Refusal, Signal, is_dropped_by_timeout},
    time::Moment,
    util::Mutex,
};

pub(crate) struct MonitoredCall {
    monitor: Arc<Monitor>,
    /// The same call under a monitor of another name, further out.
    outer: Option<Arc<MonitoredCall>>,
    began: Moment,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    /// Whether a span has begun since the last one ended.
    is_going_inward: bool,
    /// The id of the layer whose spans are the attempts.
    innermost: Option<usize>,
    /// The last attempt is recorded late, because a classifier further out may call it a failure.
    last_attempt: Option<(Outcome, Duration)>,
    refused_by: Option<Kind>,
}

impl MonitoredCall {
    /// Gives `None` if there is no recorder.
    #[inline]
    pub(crate) fn begin(monitor: &Arc<Monitor>) -> Option<Arc<Self>> {
        recorder::is_any().then(|| {
            Arc::new(Self {
                monitor: Arc::clone(monitor),
                outer: Self::current(),
                began: Moment::now(),
                notes: Mutex::new(Notes::default()),
            })
        })
    }

    fn current() -> Option<Arc<Self>> {
        call::monitor::read(|monitor| monitor.call.clone())?
    }

    /// Tells the current call's monitor, if there is one, that another attempt will follow.
    pub(crate) fn note_retry() {
        call::monitor::update_history(|history| {
            history.was_retried = true;
            history.has_timed_out = false;
        });
        let Some(call) = Self::current() else { return };
        let mut notes = call.notes.lock();
        notes.refused_by = None;
        let attempt = notes.last_attempt.take();
        drop(notes);
        call.record_attempt(attempt, Moment::now());
    }

    fn record_attempt(&self, attempt: Option<(Outcome, Duration)>, now: Moment) {
        if let Some((outcome, took)) = attempt {
            self.monitor.time(Sample::Attempt(outcome), took, now);
        }
    }

    /// Whether a layer inside the monitor has refused the last attempt.
    pub(super) fn was_refused(&self) -> bool {
        self.notes.lock().refused_by.is_some()
    }

    /// Records the call, which was refused for `refusal` if that is given.
    pub(super) fn end(&self, outcome: Outcome, refusal: Option<Reason>) {
        let notes = mem::take(&mut *self.notes.lock());
        if let Some(outer) = &self.outer {
            outer.notes.lock().refused_by = notes.refused_by;
        }
        let now = Moment::now();
        self.record_attempt(notes.last_attempt, now);
        self.monitor.time(Sample::Call(outcome), now.since(self.began), now);
        if let (Some(reason), Some(layer)) = (refusal, notes.refused_by) {
            self.monitor.count_refusal(layer, reason, now);
        }
    }
}

/// The time that a monitored call spends in one layer.
pub(crate) struct LayerSpan {
    call: Arc<MonitoredCall>,
    was_queued: AtomicBool,
    /// When it left the layer's queue. A pool's thread may set this.
    admitted_at: OnceLock<Moment>,
}

impl LayerSpan {
    pub(super) fn begin(kind: Kind, now: Moment) -> Option<Arc<Self>> {
        // A job that the work spawns is no part of its call.
        let call = MonitoredCall::current().filter(|_| kind != Kind::Scheduler)?;
        call.monitor.register_series_of(kind, now);
        call.notes.lock().is_going_inward = true;
        Some(Arc::new(Self {
            call,
            was_queued: AtomicBool::new(false),
            admitted_at: OnceLock::new(),
        }))
    }

    pub(super) fn queue(&self) {
        self.was_queued.store(true, Relaxed);
    }

    pub(crate) fn left_queue(&self) {
        self.admitted_at.get_or_init(Moment::now);
    }

    /// `layer` is an id that tells this layer from the others of the call.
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
        let was_queued = kind.has_queue() && self.was_queued.load(Relaxed);
        let admitted_at = if was_queued { self.admitted_at.get().copied() } else { Some(began) };

        let mut notes = self.call.notes.lock();
        let is_deepest = mem::take(&mut notes.is_going_inward);
        // Under a hedge, two attempts go inward before either ends, so the later one to end is
        // known by its layer instead.
        let is_innermost =
            is_deepest || notes.innermost.map_or(kind.is_base(), |innermost| innermost == layer);
        // These two layers make several attempts in one span.
        let is_one_attempt = !matches!(kind, Kind::Retry | Kind::Hedge);
        let mut earlier_attempt = None;
        if is_refused {
            // The refusal passes through every layer further out, so only the first one counts.
            if is_deepest || notes.refused_by.is_none() {
                notes.refused_by = Some(kind);
            }
        } else if let Some(admitted_at) = admitted_at
            && is_innermost
            && is_one_attempt
        {
            let attempt = (attempt_outcome(kind, ending), now.since(admitted_at));
            notes.innermost = Some(layer);
            earlier_attempt = notes.last_attempt.replace(attempt);
        }
        if let Some((outcome @ Outcome::Ok, _)) = &mut notes.last_attempt
            && ending == Ending::Value
            && signal.calls_value_a_failure()
        {
            *outcome = Outcome::Error;
        }
        drop(notes);

        self.call.record_attempt(earlier_attempt, now);
        // A call that passes without a wait records 0, but one that this layer refused at once
        // records nothing.
        if was_queued || (kind.has_queue() && !(is_refused && is_deepest)) {
            let wait = admitted_at.unwrap_or(now).since(began);
            self.call.monitor.time(Sample::QueueWait(kind), wait, now);
        }
    }
}

fn attempt_outcome(innermost: Kind, ending: Ending) -> Outcome {
    let is_own_timeout = matches!(innermost, Kind::Timeout | Kind::Deadline)
        && call::monitor::read(|monitor| monitor.history.has_timed_out) == Some(true);
    match ending {
        Ending::Value => Outcome::Ok,
        Ending::Error if is_own_timeout => Outcome::Timeout,
        Ending::Error => Outcome::Error,
        Ending::Cancel if is_dropped_by_timeout() => Outcome::Timeout,
        Ending::Cancel => Outcome::Cancelled,
    }
}
