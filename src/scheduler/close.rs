//! Waiting for a scheduler's jobs, and closing it.
//!
//! `idle`, `close`, `wait_and_close` and `drain` all wait through `WaitForJobs`, with different conditions.
//! `wait_and_close` goes through these steps:
//! 1. It cancels the `stop` token of each daemon that does not stop last.
//! 2. It waits until only the daemons that stop last are left, refuses new jobs, and stops those
//!    daemons too.
//! 3. When all jobs have ended or the time is up, it closes whatever is left, as `close` does.
//! 4. It waits until those jobs have ended, which `close_timeout` bounds.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio::sync::futures::OwnedNotified;
use tokio_util::sync::CancellationToken;

use super::{
    Scheduler,
    record::{CurrentJob, EndReason, Record},
    state::{Phase, SchedulerState},
};
use crate::{
    Fault,
    call::{FairPolling, budget, poll_race},
    time::{InlineTimer, Moment, Timer},
    util::{Scoped, emit, opaque_debug},
};

/// If a job awaits one of these futures, the future does not wait for that job.
impl Scheduler {
    /// Waits until no job is active or pending. The scheduler stays open.
    pub fn idle(&self) -> Idle {
        Idle(WaitForJobs::new(self, Until::Idle))
    }

    /// From this call on, refuses new jobs, drops pending ones unrun with a warning, and closes the
    /// others side by side.
    ///
    /// The future ends within about `close_timeout`, even if a job blocks its thread, unless job
    /// and caller share a current-thread runtime. Each overrun goes to the exception handler. Every
    /// caller waits.
    ///
    /// A plain job that calls this is itself dropped at its next await, which may be this one.
    ///
    /// # Cancel safety
    ///
    /// Closing goes on without the future.
    pub fn close(&self) -> Close {
        self.close_jobs();
        Close(WaitForJobs::new(self, Until::AllEnded))
    }

    /// Waits up to `timeout`, counted from this call, for all jobs, those spawned meanwhile and
    /// shielded ones too. Then closes. Daemons are told to stop at this call, unless they
    /// [stop last](super::JobBuilder::stop_last). Other jobs are not until the time is up.
    ///
    /// Pending jobs keep starting meanwhile, so on a busy scheduler the last ones are cut off. At
    /// SIGTERM, use [`drain`](Self::drain).
    ///
    /// It closes early once all that is left is jobs that are not [due](super::JobBuilder::after)
    /// in that time. Those count as cancelled.
    ///
    /// # Errors
    ///
    /// `TimedOut` if it had to cancel any. A warning then has the [`snapshot`](Self::snapshot).
    ///
    /// # Cancel safety
    ///
    /// Dropped while it waits, it leaves the scheduler open, with its daemons stopped. Once those that
    /// stop last are stopped, it stays closed to new jobs.
    pub fn wait_and_close(&self, timeout: Duration) -> WaitAndClose {
        WaitAndClose {
            _stopping: StopDaemons::begin(self),
            timer: InlineTimer::after(timeout).on_watchdog(),
            jobs_ended: WaitForJobs::new(self, Until::AllEndedThenRefuse),
            step: CloseStep::Waiting,
        }
    }

    pub(super) fn warn_of_timeout(&self) {
        let snapshot = self.snapshot();
        emit!(warn, executor = self.name(), %snapshot, "close timed out; cancelling");
    }

    /// Refuses new jobs, and begins to close all that are left. Returns whether there was one other
    /// than the caller.
    pub(super) fn close_jobs(&self) -> bool {
        let mut state = self.lock();
        let before = mem::replace(&mut state.phase, Phase::Cancelling);
        // Only the first call warns of the pending jobs, though a second may still find some.
        let dropped = if before == Phase::Cancelling { 0 } else { state.pending_count() };
        let unfinished = others_left(&state, true);
        // Running jobs go first, so that their time to close is not spent on dropping the queue.
        let jobs: Vec<_> = outside_limit(&state).chain(state.jobs()).cloned().collect();
        drop(state);
        emit!(debug, executor = self.name(), unfinished, "closing");
        if dropped > 0 {
            emit!(warn, executor = self.name(), dropped, "closing drops pending jobs unrun");
        }
        for job in jobs {
            self.close_job(&job, EndReason::Cancelled);
        }
        self.0.meter.shut_down();
        unfinished > 0
    }
}

/// Returns the jobs that run without a slot: the daemons and the shielded jobs.
pub(super) fn outside_limit(state: &SchedulerState) -> impl Iterator<Item = &Arc<Record>> {
    state.daemons.iter().chain(state.shielded.iter())
}

/// Whether `job` is the job that this thread is polling.
pub(super) fn is_caller(job: &Arc<Record>) -> bool {
    Some(job.id) == CurrentJob::get()
}

/// Whether no job is running, queued or due by `deadline`, apart from the caller and, if
/// `ignores_last_daemons` is set, the daemons that stop last.
///
/// A watcher asks each time a daemon ends, so this goes by counts rather than through all of them.
fn none_can_run(state: &mut SchedulerState, deadline: Moment, ignores_last_daemons: bool) -> bool {
    let ignored = if ignores_last_daemons { state.last_daemon_count } else { 0 };
    let is_counted = |job: &&Arc<Record>| !(ignores_last_daemons && job.stops_last());
    let left = state.jobs.len() + state.shielded.len() + state.daemons.len() - ignored;
    let is_only_caller = match left {
        0 => true,
        1 if CurrentJob::get().is_some() => {
            state.jobs.iter().chain(outside_limit(state)).find(is_counted).is_some_and(is_caller)
        }
        _ => false,
    };
    is_only_caller && !state.run_queues.iter_mut().any(|it| it.delayed.has_job_due_by(deadline))
}

/// Counts the jobs that are left, with the daemons and shielded jobs if `counts_all` is set.
///
/// The result is 0 if the caller is the only one, since a job that waited for itself would never
/// end.
fn others_left(state: &SchedulerState, counts_all: bool) -> usize {
    let left =
        state.len() + if counts_all { state.shielded.len() + state.daemons.len() } else { 0 };
    let mut running =
        state.jobs.iter().take(state.jobs.running_count()).chain(outside_limit(state));
    let is_only_caller =
        left == 1 && state.pending_count() == 0 && running.next().is_some_and(is_caller);
    if left > 0 && !is_only_caller {
        return left;
    }
    // A job that waits for room is not counted as pending, and its spawner would get `Closed`. But once
    // a duplicate has been merged into it, somebody relies on it who would never be told.
    state.spawners.iter().filter(|job| job.status.lock().is_accepted()).count()
}

/// Returns the `stop` tokens of the daemons that stop last, or of those that do not. The caller
/// cancels them after it has released the lock, because that runs wakers.
pub(super) fn stop_tokens(state: &SchedulerState, stops_last: bool) -> Vec<CancellationToken> {
    let daemons = state.daemons.iter().filter(|job| job.stops_last() == stops_last);
    daemons.filter_map(|job| job.stop_token().cloned()).collect()
}

/// A guard that stops the daemons, except those that stop last. For as long as it lives,
/// `Scheduler::add` stops new daemons in the same way.
struct StopDaemons(Scheduler);

impl StopDaemons {
    fn begin(scheduler: &Scheduler) -> Self {
        let mut state = scheduler.lock();
        state.graceful_closes += 1;
        let stops = stop_tokens(&state, false);
        drop(state);
        for stop in &stops {
            stop.cancel();
        }
        Self(scheduler.clone())
    }
}

impl Drop for StopDaemons {
    fn drop(&mut self) {
        self.0.lock().graceful_closes -= 1;
    }
}

/// The condition that a `WaitForJobs` waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Until {
    /// No job is active or pending.
    Idle,
    /// Nothing is left but the daemons that stop last.
    OnlyLastDaemons,
    /// No job is active or pending, and no shielded job or daemon is left either.
    AllEnded,
    /// As `AllEnded`, and new jobs are refused in the same step, so that none is accepted only to
    /// be cancelled.
    AllEndedThenRefuse,
}

#[pin_project]
pub(super) struct WaitForJobs {
    scheduler: Scheduler,
    until: Until,
    #[pin]
    changed: Option<OwnedNotified>,
}

impl WaitForJobs {
    pub(super) fn new(scheduler: &Scheduler, until: Until) -> Self {
        Self { scheduler: scheduler.clone(), until, changed: None }
    }

    /// Returns true once the condition holds. Returns false, and refuses new jobs, if the only jobs
    /// left are due after `deadline`, since waiting for those would be pointless.
    fn poll_until(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        deadline: Option<Moment>,
    ) -> Poll<bool> {
        let mut this = self.project();
        loop {
            // The future is created before the check, so that it sees every change after the check.
            this.changed.set(Some(Arc::clone(&this.scheduler.0.changed).notified_owned()));
            let mut state = this.scheduler.lock();
            // Each check waits for `retiring` to be 0, so that no failure is still unreported when
            // this returns.
            let is_met = state.retiring == 0
                && match *this.until {
                    Until::OnlyLastDaemons => none_can_run(&mut state, Moment::NEVER, true),
                    until => others_left(&state, until != Until::Idle) == 0,
                };
            if is_met {
                if *this.until == Until::AllEndedThenRefuse {
                    state.refuse_new_jobs();
                }
                return Poll::Ready(true);
            }
            if state.retiring == 0
                && state.phase != Phase::Cancelling
                && deadline.is_some_and(|at| none_can_run(&mut state, at, false))
            {
                state.refuse_new_jobs();
                return Poll::Ready(false);
            }
            // The daemons that stop last are stopped once nothing else can run in time.
            let are_last_due = *this.until == Until::AllEndedThenRefuse
                && state.retiring == 0
                && !state.has_stopped_last_daemons
                && none_can_run(&mut state, deadline.unwrap_or(Moment::NEVER), true);
            let stops = if are_last_due { stop_tokens(&state, true) } else { Vec::new() };
            if !stops.is_empty() {
                // A job that came now would run without the daemons that serve it.
                state.refuse_new_jobs();
                state.has_stopped_last_daemons = true;
            }
            state.watched = true;
            drop(state);
            for stop in &stops {
                stop.cancel();
            }
            ready!(this.changed.as_mut().as_pin_mut().expect("just set").poll(cx));
        }
    }
}

impl Future for WaitForJobs {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        budget::poll(cx.waker(), || self.poll_until(cx, None).map(drop))
    }
}

/// The future of [`Scheduler::idle`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Idle(#[pin] WaitForJobs);

impl Future for Idle {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.project().0.poll(cx)
    }
}

/// The future of [`Scheduler::close`].
#[pin_project]
pub struct Close(#[pin] WaitForJobs);

impl Future for Close {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.project().0.poll(cx)
    }
}

/// The future of [`Scheduler::wait_and_close`].
#[pin_project]
#[must_use = "the scheduler is not closed unless this is awaited"]
pub struct WaitAndClose {
    #[pin]
    timer: InlineTimer,
    #[pin]
    jobs_ended: WaitForJobs,
    _stopping: StopDaemons,
    step: CloseStep,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CloseStep {
    /// The jobs still have time to end by themselves.
    Waiting,
    /// The scheduler is closed, and the future waits for the jobs that this cancelled, if any.
    Closing { cancelled_any: bool },
}

impl Future for WaitAndClose {
    type Output = Result<(), Fault>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let mut this = self.project();
            if *this.step == CloseStep::Waiting {
                let deadline = this.timer.due().map(Moment::from);
                let jobs_ended =
                    |cx: &mut Context<'_>| this.jobs_ended.as_mut().poll_until(cx, deadline);
                let in_time =
                    ready!(poll_race(this.timer, &mut FairPolling::default(), cx, jobs_ended));
                let scheduler = &this.jobs_ended.scheduler;
                if in_time != Some(true) {
                    scheduler.warn_of_timeout();
                }
                *this.step = CloseStep::Closing { cancelled_any: scheduler.close_jobs() };
            }
            ready!(this.jobs_ended.poll_until(cx, None));
            Poll::Ready(match *this.step {
                CloseStep::Closing { cancelled_any: true } => Err(Fault::TimedOut),
                _ => Ok(()),
            })
        })
    }
}

opaque_debug!(Idle, Close, WaitAndClose);
