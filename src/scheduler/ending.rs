//! Every way in which a job ends. They all go through `retire`.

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

/// A job with both locks held, in their order.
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

    /// For the job's runner, which learns in the same step what it does next.
    pub(super) fn finish(&self, job: &Arc<Record>, exit: Exit, offer: RunnerOffer) -> RunnerState {
        let state = self.0.state.0.lock();
        let mut locked = LockedJob { job, status: job.status.lock(), state };
        if locked.status.stage == JobStage::Closed {
            // It overran. Its waiter has been answered, so a late failure is the handler's.
            drop(locked);
            self.dispose(job);
            return RunnerState::Done;
        }
        let closing = locked.status.closing().map(|closing| closing.reason);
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

    /// Closes a job for which nobody waits.
    pub(super) fn close_job(&self, job: &Arc<Record>, reason: EndReason) {
        self.begin_close(job, reason, self.close_timeout(), false);
    }

    /// Ends a job that is not running. Asks one that is to end within `grace`, and then gives a
    /// token that is cancelled when it has. A `closer` must call `leave` afterwards.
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
            // The future's destructors may expect the runtime that it was to run on.
            let home = locked.state.run_queue_of(job).runtime.clone();
            self.retire(locked, reason, RunnerOffer::Nothing, || {
                let _entered = runtime::try_enter(&home);
                self.dispose(job);
            });
            return None;
        }
        let closing = locked.status.listeners().closing.get_or_insert_with(|| Closing::new(reason));
        closing.closers += usize::from(is_closer);
        let closed = closing.closed.clone();
        // A job with clean-up is woken by its token, and its runner may be needed again later.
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

    /// Gives up on the job after `grace`, even if it blocks its thread or the closer leaves.
    fn watch_closing(
        &self,
        job: &Arc<Record>,
        home: &Handle,
        grace: Duration,
        closed: &CancellationToken,
    ) {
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
                // Jobs that the handler spawns belong there too.
                let _entered = home.enter();
                job.scheduler.force_close(&job.record);
            };
            runtime::spawn(clock, async move {
                match in_time.await {
                    Some(()) => {}
                    // The handler must not hold up the thread that keeps every other limit.
                    None if is_watchdog => drop(tokio::task::spawn_blocking(force_close)),
                    None => force_close(),
                }
            });
        }
    }

    /// Ends a closing job without waiting any longer for its runner.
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

    /// A closer stops waiting. Says whether the job overran, which the closer passes on if it
    /// `returns_overrun`; otherwise the last one to leave tells the handler.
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

    /// Closes the job and frees its place in one step, then tells everyone outside the locks.
    fn retire<'a>(
        &'a self,
        LockedJob { job, mut status, mut state }: LockedJob<'a>,
        reason: EndReason,
        offer: RunnerOffer,
        clean_up: impl FnOnce(),
    ) -> RunnerState {
        let timer = state.remove(job, &mut status);
        let timer = timer.map(|timer| (timer, state.run_queue_of(job).runtime.clone()));
        status.reason = reason;
        let undelivered = status.handle_dropped.then(|| status.take_reason());
        let waiter = status.take_waiter();
        let _runner = status.take_runner();
        let closed = status.closing().map(|closing| closing.closed.clone());
        status.release_listeners();
        drop(status);
        let started = state.start_next();
        let admitted = state.admit_next();
        self.empty_inbox_if_due(&mut state);
        // A task that this thread wakes cannot run elsewhere, so it must not wait for another job.
        let wakes_somebody = waiter.is_some()
            || closed.is_some()
            || admitted.is_some()
            || started.as_ref().is_some_and(Transition::wakes_spawner);
        let next = match offer {
            // The handler may block, and no other job must wait for that.
            _ if reason != EndReason::Value => RunnerState::Done,
            RunnerOffer::Continue if !wakes_somebody => {
                NextJob::take(state.run_queue_of(job)).into()
            }
            RunnerOffer::Continue | RunnerOffer::Yield => state.run_queue_of(job).keep_if_needed(),
            RunnerOffer::Nothing => RunnerState::Done,
        };
        // `idle` and `close` wait for the report, or a program could exit before it is made.
        let delays_watchers =
            reason != EndReason::Value || job.is_metered() || job.span().is_some();
        if delays_watchers {
            state.retiring += 1;
        }
        let mut watchers = state.take_watchers();
        self.unlock_and_start_runners(state);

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
            if matches!(next, RunnerState::Busy(_)) {
                runtime::share_last_task(&runtime::current());
            }
        }
        next
    }

    /// For a reason that no waiter took.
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
