//! Every way in which a job ends. They all go through `retire`.
//!
//! - A runner calls `finish` when the job's future has completed or has been dropped.
//! - `begin_close` retires a job that is not running at once. It asks a running job to end, and the
//!   job's runner then calls `finish`.
//! - `force_close` retires a running job that has not ended within its grace period. This is called
//!   an overrun.
//!
//! Invariants:
//! 1. A job is retired at most once. Each caller checks, under both locks, that it is not `Closed`.
//! 2. A failure goes to either the `Job` or the exception handler. Whoever calls
//!    `JobStatus::take_reason` first delivers it.
//! 3. An overrun goes to the closers, which are the futures of `Job::close` and `JobRef::close`. If
//!    none of them returns it, the exception handler gets one report.

use std::{sync::Arc, time::Duration};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    JobRef, Report, Scheduler,
    body::Exit,
    record::{Closing, EndReason, JobStage, JobStatus, Overrun, Record},
    run_queue::{NextJob, RunnerOffer, RunnerState},
    state::{SchedulerState, Transition},
};
use crate::{
    Error, Fault,
    call::Timed,
    time::{InlineTimer, Timer},
    util::{MutexGuard, nesting, runtime, unwind, wake},
};

/// A job, with the scheduler's lock and its own held. The fields drop in the reverse order of
/// locking.
struct LockedJob<'a> {
    job: &'a Arc<Record>,
    status: MutexGuard<'a, JobStatus>,
    state: MutexGuard<'a, SchedulerState>,
}

impl Scheduler {
    fn lock_job<'a>(&'a self, job: &'a Arc<Record>) -> LockedJob<'a> {
        let state = self.lock();
        LockedJob { job, status: job.status.lock(), state }
    }

    /// Retires a job for its runner, and returns what the runner does next. Both happen under one
    /// lock, so a busy runner locks the scheduler only once for each job.
    pub(super) fn finish(&self, job: &Arc<Record>, exit: Exit, offer: RunnerOffer) -> RunnerState {
        // This bypasses `Scheduler::lock` to leave the inbox open. See `inbox.rs`.
        let state = self.0.state.0.lock();
        let mut locked = LockedJob { job, status: job.status.lock(), state };
        if locked.status.stage == JobStage::Closed {
            // The job overran and has been retired. Its waiter has had its result, so a late
            // failure goes to the exception handler.
            drop(locked);
            self.dispose(job);
            return RunnerState::Done;
        }
        let closing = locked.status.closing().map(|closing| closing.reason);
        // A failure is never hidden by a close. A job with a `stop` token that returns a value
        // while it is closing has only done its clean-up, so it ends with the reason for the close.
        let reason = match (exit, closing) {
            (Exit::Failure, _) => EndReason::Failure,
            (Exit::Value, Some(reason)) if job.stop_token().is_some() => reason,
            (Exit::Value, _) => EndReason::Value,
            (Exit::Stopped, reason) => reason.unwrap_or(EndReason::Cancelled),
        };
        self.retire(locked, reason, offer, || {
            if !matches!(reason, EndReason::Value | EndReason::Failure) {
                self.dispose(job);
            }
        })
    }

    /// Begins to close a job, for a caller that does not wait for it to end.
    pub(super) fn close_job(&self, job: &Arc<Record>, reason: EndReason) {
        self.begin_close(job, reason, self.close_timeout(), false);
    }

    /// Begins to close a job.
    ///
    /// A job that is not running is retired at once, and the result is `None`. A running job is
    /// asked to end within `grace`, and the result is a token that is cancelled when it has been
    /// retired. If `is_closer` is set, a caller that gets a token must call `remove_closer` later.
    pub(super) fn begin_close(
        &self,
        job: &Arc<Record>,
        reason: EndReason,
        grace: Duration,
        is_closer: bool,
    ) -> Option<CancellationToken> {
        let mut locked = self.lock_job(job);
        if locked.status.stage == JobStage::Closed {
            return None;
        }
        if !locked.status.is_running() {
            self.retire_unstarted(locked, reason);
            return None;
        }
        let closing = locked.status.listeners().closing.get_or_insert_with(|| Closing::new(reason));
        closing.closers += usize::from(is_closer);
        let closed = closing.closed.clone();
        // A job with a `stop` token is woken through that token. Its runner's waker stays in place,
        // because `force_close` needs it if the job overruns.
        let runner = if job.stop_token().is_none() { locked.status.take_runner() } else { None };
        let home = locked.state.run_queue_of(job).runtime.clone();
        drop(locked);

        if let Some(stop) = job.stop_token() {
            stop.cancel();
        }
        wake(runner);
        self.watch_closing(job, &home, grace, &closed);
        Some(closed)
    }

    /// Cancels a job that has not begun to run, and leaves one alone that has.
    pub(super) fn close_unless_running(&self, job: &Arc<Record>) {
        let locked = self.lock_job(job);
        if locked.status.stage != JobStage::Closed && !locked.status.is_running() {
            self.retire_unstarted(locked, EndReason::Cancelled);
        }
    }

    fn retire_unstarted<'a>(&'a self, mut locked: LockedJob<'a>, reason: EndReason) {
        let job = locked.job;
        // The future's destructors may expect the runtime that it was to run on.
        let home = locked.state.run_queue_of(job).runtime.clone();
        self.retire(locked, reason, RunnerOffer::Nothing, || {
            let _entered = runtime::try_enter(&home);
            self.dispose(job);
        });
    }

    /// Calls `force_close` after `grace`, even if the job blocks its thread or the closer is
    /// dropped.
    fn watch_closing(
        &self,
        job: &Arc<Record>,
        home: &Handle,
        grace: Duration,
        closed: &CancellationToken,
    ) {
        // A current-thread runtime with timers times the grace period itself, so that a paused
        // clock works. The watchdog thread times it too, because the job may block its runtime's
        // timers, unless the caller is on that same current-thread runtime. If both fire, the
        // second finds the job closed.
        let keeps_time = runtime::keeps_own_time(home);
        let is_at_home = runtime::own().is_some_and(|current| current.id() == home.id());
        let watchdog = (!(keeps_time && is_at_home)).then(runtime::watchdog);
        for clock in [keeps_time.then_some(home), watchdog].into_iter().flatten() {
            let _entered = runtime::try_enter(clock);
            let in_time = Timed::new(InlineTimer::after(grace), closed.clone().cancelled_owned());
            let job = self.refer_to(job);
            let home = home.clone();
            let is_watchdog = clock.id() != home.id();
            let force_close = move || {
                // Jobs that the exception handler spawns belong on the job's runtime too.
                let _entered = home.enter();
                job.scheduler.force_close(&job.record);
            };
            runtime::spawn(clock, async move {
                match in_time.await {
                    Some(()) => {}
                    // The exception handler may block, and the watchdog has other timers to serve.
                    None if is_watchdog => drop(tokio::task::spawn_blocking(force_close)),
                    None => force_close(),
                }
            });
        }
    }

    /// Retires a job that has overrun, without waiting any longer for its runner. The runner drops
    /// the future when it next gets to poll it.
    fn force_close(&self, job: &Arc<Record>) {
        let mut locked = self.lock_job(job);
        let is_open = locked.status.stage != JobStage::Closed;
        let Some(closing) = locked.status.closing().filter(|_| is_open) else { return };
        closing.overrun = Overrun::Unclaimed;
        let is_unreported = closing.closers == 0;
        let reason = closing.reason;
        let runner = locked.status.take_runner();
        self.retire(locked, reason, RunnerOffer::Nothing, || {
            wake(runner);
            if is_unreported {
                self.report(job, Report::overrun);
            }
        });
    }

    /// Notes that a closer has stopped waiting, and returns whether the job overran.
    ///
    /// `returns_overrun` says that this closer passes an overrun on to its caller. If no closer
    /// does, the last one to leave reports it to the exception handler.
    pub(super) fn remove_closer(&self, job: &Arc<Record>, returns_overrun: bool) -> bool {
        let mut status = job.status.lock();
        let closing = status.closing().expect("a closer follows a close");
        closing.closers -= 1;
        let overran = closing.overrun != Overrun::No;
        if overran && returns_overrun {
            closing.overrun = Overrun::Returned;
        }
        let is_unreported = closing.overrun == Overrun::Unclaimed && closing.closers == 0;
        drop(status);
        if is_unreported {
            self.report(job, Report::overrun);
        }
        overran
    }

    /// Marks the job as closed and gives its slot to the next job in one step, and then notifies
    /// everyone outside the locks. Returns what the job's runner does next.
    ///
    /// `clean_up` runs outside the locks, before the job's waiter is woken.
    fn retire<'a>(
        &'a self,
        LockedJob { job, mut status, mut state }: LockedJob<'a>,
        reason: EndReason,
        offer: RunnerOffer,
        clean_up: impl FnOnce(),
    ) -> RunnerState {
        // Under both locks: close the job, and take out all that has to be woken or dropped.
        if reason == EndReason::Cancelled
            || (reason == EndReason::Failure && job.stop_token().is_some())
        {
            state.count_if_drained(&mut status);
        }
        let timer = state.remove(job, &mut status);
        let timer = timer.map(|timer| (timer, state.run_queue_of(job).runtime.clone()));
        status.reason = reason;
        let undelivered = status.handle_dropped.then(|| status.take_reason());
        let waiter = status.take_waiter();
        let _runner = status.take_runner();
        let closed = status.closing().map(|closing| closing.closed.clone());
        status.release_listeners();
        drop(status);
        // Under the scheduler's lock: pass on the slot, and then the room in the queue.
        let started = state.start_next();
        let admitted = state.admit_next();
        self.empty_inbox_if_due(&mut state);
        // tokio keeps a task that this thread wakes for this thread, where no other can take it. So
        // a runner that wakes a task yields, rather than make it wait for a whole job.
        let wakes_somebody = waiter.is_some()
            || closed.is_some()
            || admitted.is_some()
            || started.as_ref().is_some_and(Transition::wakes_spawner);
        let next = match offer {
            // The exception handler may block, and no other job must wait for that.
            _ if reason != EndReason::Value => RunnerState::Done,
            RunnerOffer::Continue if !wakes_somebody => {
                NextJob::take(state.run_queue_of(job)).into()
            }
            RunnerOffer::Continue | RunnerOffer::Yield => state.run_queue_of(job).keep_if_needed(),
            RunnerOffer::Nothing => RunnerState::Done,
        };
        // `idle` and `close` wait until the report is made, the metrics are counted and the span is
        // closed, or a program could exit before that. A plain success has none of these, and saves
        // the second lock below.
        let delays_watchers =
            reason != EndReason::Value || job.is_metered() || job.span().is_some();
        if delays_watchers {
            state.retiring += 1;
        }
        let mut watchers = state.take_watchers();
        self.unlock_and_start_runners(state);

        // Outside the locks: everything from here on may run the user's code.
        job.count_end(reason);
        if let Some(started) = started {
            started.announce();
        }
        if let Some(admitted) = admitted {
            admitted.announce();
        }
        if let Some((timer, home)) = timer {
            wake(Some(timer));
            runtime::share_last_task(&home);
        }
        clean_up();
        if let Some(reason) = undelivered {
            self.report_undelivered(job, reason);
        }
        job.close_span();
        wake(waiter);
        if let Some(closed) = closed {
            closed.cancel();
        }
        if delays_watchers {
            let mut state = self.lock();
            state.retiring -= 1;
            watchers = state.take_watchers();
        }
        if watchers {
            self.0.changed.notify_waiters();
            // This runner goes on to another job, so let other threads take the woken task.
            if matches!(next, RunnerState::Busy(_)) {
                runtime::share_last_task(&runtime::current());
            }
        }
        next
    }

    /// Deals with an ending that no waiter took. A failure or a timeout goes to the exception
    /// handler, and a value is dropped.
    pub(super) fn report_undelivered(&self, job: &Arc<Record>, reason: EndReason) {
        match reason {
            EndReason::Value if !job.body.value_needs_drop() => {}
            EndReason::Value | EndReason::Failure => self.dispose(job),
            EndReason::TimedOut => {
                self.report(job, |job| Report::failure(job, Error::Fault(Fault::TimedOut)));
            }
            EndReason::Cancelled | EndReason::Refused => {}
        }
    }

    /// Empties the body, and reports a failure found there or a panic on the way.
    pub(super) fn dispose(&self, job: &Arc<Record>) {
        // A job's future may own other jobs, whose drop leads back here. Beyond a certain depth the
        // work is deferred, so that a long chain cannot overflow the stack.
        let Some(_depth) = nesting::enter() else {
            let job = self.refer_to(job);
            return nesting::defer(move || job.scheduler.dispose(&job.record));
        };
        let cleared = job.in_span(|| unwind::catch(|| job.body.clear()));
        if let Some(failure) = cleared.unwrap_or_else(|panicked| Some(panicked.into())) {
            self.report(job, |job| Report::failure(job, failure));
        }
    }

    pub(super) fn report(&self, job: &Arc<Record>, report: impl FnOnce(JobRef) -> Report) {
        job.in_span(|| self.call_exception_handler(report(self.refer_to(job))));
    }
}
