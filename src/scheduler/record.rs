//! All that is known of one job, shared by the scheduler, its runner and its handles.

use std::{mem, panic::Location, sync::Arc, task::Waker, time::Duration};

use tokio::runtime;
use tokio_util::sync::CancellationToken;

use super::body::Body;
use crate::{
    Key,
    admission::EntryId,
    call::{TaskSpan, in_span},
    telemetry::{GaugeGuard, MeteredCall, Monitor},
    time::Moment,
    util::{Mutex, scoped},
};

scoped! {
    /// Its id. Reaches all that is polled inside it.
    pub(super) CurrentJob: Option<u64> = None;
}

/// It holds neither its scheduler nor its runtime: their reference counts would bounce between
/// cores with every job.
pub(super) struct Record<B: ?Sized = dyn Body> {
    pub(super) id: u64,
    pub(super) location: &'static Location<'static>,
    pub(super) runtime: runtime::Id,
    pub(super) extras: Option<Box<Extras>>,
    pub(super) status: Mutex<JobStatus>,
    pub(super) body: B,
}

/// What most jobs do without, kept apart so that they stay small.
pub(super) struct Extras {
    pub(super) name: Option<String>,
    pub(super) timeout: Option<Duration>,
    pub(super) priority: i32,
    pub(super) key: Option<Key>,
    pub(super) is_unique: bool,
    /// Only a job with clean-up of its own has one.
    pub(super) stop: Option<CancellationToken>,
    pub(super) stops_last: bool,
    /// Emptied when the job ends, since its handles may live on.
    pub(super) span: Option<Mutex<Option<Arc<TaskSpan>>>>,
    pub(super) metrics: Option<Mutex<JobMetrics>>,
}

/// The job's share of the metrics. See `metrics.rs`.
pub(super) struct JobMetrics {
    pub(super) call: MeteredCall,
    /// Pending and active.
    pub(super) gauges: (GaugeGuard, GaugeGuard<1>),
    pub(super) stage: JobStage,
    /// With the time at which the job is due, or has started.
    pub(super) monitor: Option<(Arc<Monitor>, Moment)>,
    pub(super) has_started: bool,
}

/// In the order in which a job passes through them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum JobStage {
    /// On its way in, or in the inbox.
    Arriving,
    /// Its spawner waits for room in the queue.
    Waiting,
    Pending,
    Active,
    Shielded,
    Daemon,
    Closed,
}

impl JobStage {
    pub(super) fn is_active(self) -> bool {
        matches!(self, Self::Active | Self::Shielded | Self::Daemon)
    }
}

/// How a job ended, for as long as nobody has been told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EndReason {
    /// In the body.
    Value,
    /// In the body.
    Failure,
    TimedOut,
    Cancelled,
    Refused,
}

impl EndReason {
    pub(super) fn is_failure(self) -> bool {
        matches!(self, Self::Failure | Self::TimedOut)
    }
}

pub(super) struct JobStatus {
    /// Changes only under the scheduler's lock as well.
    pub(super) stage: JobStage,
    pub(super) entry_id: EntryId,
    pub(super) acceptance: Acceptance,
    pub(super) handle_dropped: bool,
    pub(super) reason: EndReason,
    /// Boxed on first need, so that a pending job takes few cache lines.
    listeners: Option<Box<Listeners>>,
}

/// Until its spawner has got its handle, a job has a place but does not run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Acceptance {
    NotYet,
    /// Still awaited, and a runner has taken it from the ready jobs meanwhile.
    PassedOver,
    /// Its spawner has left, and is about to close it.
    Withdrawn,
    Accepted,
}

#[derive(Default)]
pub(super) struct Listeners {
    /// Its entry among the spawners that wait for room.
    pub(super) spawner_id: Option<EntryId>,
    /// The spawner, and later the handle.
    pub(super) waiter: Option<Waker>,
    pub(super) runner: Option<Waker>,
    pub(super) closing: Option<Closing>,
    /// The time of its one entry among the delayed jobs that counts, if it has several.
    pub(super) brought_forward: Option<Moment>,
}

/// What a runner is to do with a ready job.
pub(super) enum RunDecision {
    Run,
    /// It was closed before it started.
    Stop,
    /// Its spawner has not accepted it, and will make it ready again on doing so.
    Skip,
}

/// A running job has been asked to end.
pub(super) struct Closing {
    pub(super) reason: EndReason,
    pub(super) closed: CancellationToken,
    /// Callers of `close` on this job, who hear of an overrun instead of the handler.
    pub(super) closers: usize,
    pub(super) overrun: Overrun,
}

/// Whether a closing job has outlasted its grace period.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Overrun {
    No,
    /// It has, and no closer has returned that to its caller. The exception handler gets the report
    /// as soon as no closer is left.
    Unclaimed,
    /// It has, and a closer has returned `TimedOut`, so the exception handler gets no report.
    Returned,
}

impl Closing {
    pub(super) fn new(reason: EndReason) -> Self {
        let closed = CancellationToken::new();
        Self { reason, closed, closers: 0, overrun: Overrun::No }
    }
}

impl JobStatus {
    pub(super) fn new(accepted: bool) -> Self {
        Self {
            stage: JobStage::Arriving,
            entry_id: EntryId::NONE,
            acceptance: if accepted { Acceptance::Accepted } else { Acceptance::NotYet },
            handle_dropped: false,
            reason: EndReason::Refused,
            listeners: None,
        }
    }

    pub(super) fn listeners(&mut self) -> &mut Listeners {
        self.listeners.get_or_insert_default()
    }

    pub(super) fn take_waiter(&mut self) -> Option<Waker> {
        self.listeners.as_mut()?.waiter.take()
    }

    pub(super) fn take_spawner_id(&mut self) -> Option<EntryId> {
        self.listeners.as_mut()?.spawner_id.take()
    }

    pub(super) fn take_runner(&mut self) -> Option<Waker> {
        self.listeners.as_mut()?.runner.take()
    }

    pub(super) fn closing(&mut self) -> Option<&mut Closing> {
        self.listeners.as_mut()?.closing.as_mut()
    }

    /// Lets go of the box, unless closers still need it.
    pub(super) fn release_listeners(&mut self) {
        self.listeners.take_if(|listeners| listeners.closing.is_none());
    }

    /// For a job that has no slot.
    pub(super) fn is_delayed(&self) -> bool {
        self.entry_id == EntryId::NONE
    }

    /// Whether its entry for this time among the delayed jobs still counts.
    pub(super) fn is_delayed_until(&self, due: Moment) -> bool {
        let brought_forward = self.listeners.as_ref().and_then(|it| it.brought_forward);
        self.stage != JobStage::Closed && brought_forward.is_none_or(|at| at == due)
    }

    /// For a spawner that leaves. False if another one counts on the job.
    pub(super) fn withdraw(&mut self) -> bool {
        if self.is_accepted() {
            return false;
        }
        self.acceptance = Acceptance::Withdrawn;
        true
    }

    pub(super) fn is_accepted(&self) -> bool {
        self.acceptance == Acceptance::Accepted
    }

    pub(super) fn is_running(&self) -> bool {
        self.is_accepted() && self.stage.is_active()
    }

    /// Whoever takes the reason is the one to hear it.
    pub(super) fn take_reason(&mut self) -> EndReason {
        mem::replace(&mut self.reason, EndReason::Cancelled)
    }
}

impl<B: ?Sized> Record<B> {
    /// For a runner that took this from the ready jobs.
    pub(super) fn decide_run(&self) -> RunDecision {
        let mut status = self.status.lock();
        if !status.is_accepted() {
            status.acceptance = Acceptance::PassedOver;
            return RunDecision::Skip;
        }
        if self.must_stop(&mut status) { RunDecision::Stop } else { RunDecision::Run }
    }

    /// Whether its future is to be dropped rather than polled.
    pub(super) fn must_stop(&self, status: &mut JobStatus) -> bool {
        status.stage == JobStage::Closed
            || (status.closing().is_some() && self.stop_token().is_none())
    }

    pub(super) fn rank(&self) -> (i32, Option<Key>) {
        self.extras.as_ref().map_or((0, None), |extras| (extras.priority, extras.key.clone()))
    }

    pub(super) fn key(&self) -> Option<&Key> {
        self.extras.as_ref()?.key.as_ref()
    }

    pub(super) fn unique_key(&self) -> Option<&Key> {
        self.extras.as_ref().filter(|extras| extras.is_unique)?.key.as_ref()
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.extras.as_ref()?.name.as_deref()
    }

    pub(super) fn stops_last(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.stops_last)
    }

    pub(super) fn stop_token(&self) -> Option<&CancellationToken> {
        self.extras.as_ref()?.stop.as_ref()
    }

    pub(super) fn in_span<T>(&self, f: impl FnOnce() -> T) -> T {
        in_span(self.span().and_then(|span| span.lock().clone()).as_deref(), f)
    }

    pub(super) fn span(&self) -> Option<&Mutex<Option<Arc<TaskSpan>>>> {
        self.extras.as_ref()?.span.as_ref()
    }

    pub(super) fn close_span(&self) {
        let _closed = self.span().and_then(|span| span.lock().take());
    }
}
