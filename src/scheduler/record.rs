//! All that is known of one job, shared by the scheduler, its runner and its handles.
//!
//! Invariants:
//! 1. Once a job is admitted, its stage changes only under both the scheduler's lock and its own,
//!    and only to a later stage.
//! 2. A job's future is polled only after the job is `Accepted`.
//! 3. `reason` is meaningful only once the stage is `Closed`. It is taken once, and reads as
//!    `Cancelled` after that.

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
    /// The id of the job that this thread is polling. Everything polled inside the job sees it.
    pub(super) CurrentJob: Option<u64> = None;
}

/// One job. The body is inline, so a plain pending job is a single allocation.
///
/// A record holds neither its scheduler nor its runtime, because their reference counts would
/// bounce between cores with every job.
pub(super) struct Record<B: ?Sized = dyn Body> {
    pub(super) id: u64,
    pub(super) location: &'static Location<'static>,
    pub(super) runtime: runtime::Id,
    pub(super) extras: Option<Box<Extras>>,
    pub(super) status: Mutex<JobStatus>,
    pub(super) body: B,
}

/// The parts that most jobs do not have. They are boxed apart, so that a plain record stays small.
pub(super) struct Extras {
    pub(super) name: Option<String>,
    pub(super) timeout: Option<Duration>,
    pub(super) priority: i32,
    pub(super) key: Option<Key>,
    pub(super) is_unique: bool,
    /// The token that asks the job to end. Only daemons and jobs from `spawn_with` have one.
    pub(super) stop: Option<CancellationToken>,
    pub(super) stops_last: bool,
    /// The job's span. It is taken out when the job ends, since the job's handles may live on.
    pub(super) span: Option<Mutex<Option<Arc<TaskSpan>>>>,
    pub(super) metrics: Option<Mutex<JobMetrics>>,
}

/// The job's share of the metrics. See `metrics.rs`.
pub(super) struct JobMetrics {
    pub(super) call: MeteredCall,
    /// The job's part in the gauges of pending and of active jobs, in that order.
    pub(super) gauges: (GaugeGuard, GaugeGuard<1>),
    pub(super) stage: JobStage,
    /// The monitor, with the time at which the job is due or, once `has_started`, at which it
    /// started.
    pub(super) monitor: Option<(Arc<Monitor>, Moment)>,
    pub(super) has_started: bool,
}

/// Where a job is. The variants are in the order in which a job passes through them, and the code
/// compares them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum JobStage {
    /// The job is being admitted, or is in the inbox.
    Arriving,
    /// The job's spawner waits for room in the queue.
    Waiting,
    /// The job waits for a slot, or is not due yet.
    Pending,
    /// The job has a slot.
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

/// How a job ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EndReason {
    /// The job returned a value, which is in its body.
    Value,
    /// The job failed or panicked, and the error is in its body.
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

/// The part of a record that changes, under the job's own lock.
pub(super) struct JobStatus {
    pub(super) stage: JobStage,
    /// The job's entry in the queue for its stage, or `EntryId::NONE` while it is delayed.
    pub(super) entry_id: EntryId,
    pub(super) acceptance: Acceptance,
    pub(super) handle_dropped: bool,
    pub(super) reason: EndReason,
    /// This is boxed on first need, so that a pending job takes few cache lines.
    listeners: Option<Box<Listeners>>,
}

/// Whether a job may run once it has a slot.
///
/// A job takes its place in the queue when `spawn` is called, but must not run if the `Spawn`
/// future is dropped. So it is accepted only when that future returns its handle, or when another
/// unique job is merged into it. A job that is started without such a future is accepted from the
/// start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Acceptance {
    NotYet,
    /// The job is not accepted yet, and a runner has taken it from the ready jobs and skipped it.
    /// Accepting it has to make it ready again.
    PassedOver,
    /// The `Spawn` future was dropped, and is about to close the job.
    Withdrawn,
    Accepted,
}

/// The wakers and other state that only some jobs need, and only for a while.
#[derive(Default)]
pub(super) struct Listeners {
    /// The job's entry among the spawners that wait for room.
    pub(super) spawner_id: Option<EntryId>,
    /// The id of the job in which the spawner runs, if it had to wait for room.
    pub(super) spawned_by: Option<u64>,
    /// The waker of the `Spawn` future, and later that of the `Job`.
    pub(super) waiter: Option<Waker>,
    /// The waker of the job's runner, through which a close interrupts the job.
    pub(super) runner: Option<Waker>,
    pub(super) closing: Option<Closing>,
    /// The job's new due time, if it was brought forward. Its entries for other times are stale.
    pub(super) brought_forward: Option<Moment>,
}

/// What a runner is to do with a ready job.
pub(super) enum RunDecision {
    Run,
    /// The job was closed before it started.
    Stop,
    /// The job's spawner has not accepted it, and will make it ready again on doing so.
    Skip,
}

/// The state of a running job that has been asked to end.
pub(super) struct Closing {
    pub(super) reason: EndReason,
    /// This token is cancelled when the job has been retired.
    pub(super) closed: CancellationToken,
    /// The number of `close` futures that wait for this job.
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

    pub(super) fn spawner_id(&self) -> Option<EntryId> {
        self.listeners.as_ref()?.spawner_id
    }

    pub(super) fn spawned_by(&self) -> Option<u64> {
        self.listeners.as_ref()?.spawned_by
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

    /// Frees the listeners of a job that has ended, unless its closers still need them.
    pub(super) fn release_listeners(&mut self) {
        self.listeners.take_if(|listeners| listeners.closing.is_none());
    }

    /// Whether the job is not due yet. The result is meaningless for an `Arriving` or `Closed` job.
    pub(super) fn is_delayed(&self) -> bool {
        self.entry_id == EntryId::NONE
    }

    /// Whether the job's entry for `due` among the delayed jobs is live.
    pub(super) fn is_delayed_until(&self, due: Moment) -> bool {
        let brought_forward = self.listeners.as_ref().and_then(|it| it.brought_forward);
        self.stage != JobStage::Closed && brought_forward.is_none_or(|at| at == due)
    }

    /// Withdraws the job of a `Spawn` future that is dropped. Returns false if a later
    /// `spawn_unique` has been merged into the job, which must then run all the same.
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

    /// Takes the reason for the job's end. The caller becomes responsible for delivering it.
    pub(super) fn take_reason(&mut self) -> EndReason {
        mem::replace(&mut self.reason, EndReason::Cancelled)
    }
}

impl<B: ?Sized> Record<B> {
    /// Decides what a runner does with this job, which it has taken from the ready jobs.
    pub(super) fn decide_run(&self) -> RunDecision {
        let mut status = self.status.lock();
        if !status.is_accepted() {
            status.acceptance = Acceptance::PassedOver;
            return RunDecision::Skip;
        }
        if self.must_stop(&mut status) { RunDecision::Stop } else { RunDecision::Run }
    }

    /// Whether the job's future is to be dropped rather than polled. A closing job with a `stop`
    /// token is still polled, so that it can clean up, until it overruns.
    pub(super) fn must_stop(&self, status: &mut JobStatus) -> bool {
        status.stage == JobStage::Closed
            || (status.closing().is_some() && self.stop_token().is_none())
    }

    /// Returns the job's priority and key.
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
