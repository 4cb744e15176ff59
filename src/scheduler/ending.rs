//! Every way in which a job ends. They all go through `retire`.

use std::{sync::Arc, time::Duration};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    JobRef, Report, Scheduler,
    lane::Assignment,
    record::{Closing, Exit, Life, Place, Record, Verdict},
    state::{Moved, State},
};
use crate::{
    Error, Fault,
    time::{InlineTimer, Timed, Timer},
    util::{
        nesting, runtime,
        sync::{MutexGuard, wake},
        unwind,
    },
};

/// A job with both locks held, in their order.
struct Locked<'a> {
    job: &'a Arc<Record>,
    life: MutexGuard<'a, Life>,
    state: MutexGuard<'a, State>,
}

impl Scheduler {
    fn lock_job<'a>(&'a self, job: &'a Arc<Record>) -> Locked<'a> {
        let state = self.lock();
        Locked { job, life: job.life.lock(), state }
    }

    /// For the job's runner, which gets its next job in the same step if it `wants_next` and may go
    /// on.
    pub(super) fn finish(
        &self,
        job: &Arc<Record>,
        exit: Exit,
        wants_next: bool,
    ) -> Option<Assignment> {
        let state = self.0.state.0.lock();
        let mut locked = Locked { job, life: job.life.lock(), state };
        if locked.life.place == Place::Closed {
            // It overran. Its waiter has been answered, so a late failure is the handler's.
            drop(locked);
            self.dispose(job);
            return None;
        }
        let closing = locked.life.closing().map(|closing| closing.verdict);
        let verdict = match (exit, closing) {
            (Exit::Failure, _) => Verdict::Failure,
            (Exit::Value, Some(verdict)) if job.stop_token().is_some() => verdict,
            (Exit::Value, _) => Verdict::Value,
            (Exit::Stopped, verdict) => verdict.unwrap_or(Verdict::Cancelled),
        };
        self.retire(locked, verdict, wants_next, || {
            if !matches!(verdict, Verdict::Value | Verdict::Failure) {
                self.dispose(job);
            }
        })
    }

    /// Closes a job for which nobody waits.
    pub(super) fn close_job(&self, job: &Arc<Record>, verdict: Verdict) {
        self.begin_close(job, verdict, self.close_timeout(), false);
    }

    /// Ends a job that is not running. Asks one that is to end within `grace`, and then gives a
    /// token that is cancelled when it has. A `closer` must call `leave` afterwards.
    pub(super) fn begin_close(
        &self,
        job: &Arc<Record>,
        verdict: Verdict,
        grace: Duration,
        closer: bool,
    ) -> Option<CancellationToken> {
        let mut locked = self.lock_job(job);
        if locked.life.place == Place::Closed {
            return None;
        }
        if !locked.life.is_running() {
            // The future's destructors may expect the runtime that it was to run on.
            let home = locked.state.lane_of(job).runtime.clone();
            self.retire(locked, verdict, false, || {
                let _entered = runtime::try_enter(&home);
                self.dispose(job);
            });
            return None;
        }
        let closing = locked.life.listeners().closing.get_or_insert_with(|| Closing::new(verdict));
        closing.closers += usize::from(closer);
        let closed = closing.closed.clone();
        // A job with clean-up is woken by its token, and its runner may be needed again later.
        let runner = if job.stop_token().is_none() { locked.life.take_runner() } else { None };
        let home = locked.state.lane_of(job).runtime.clone();
        drop(locked);

        job.stop_token().inspect(|stop| stop.cancel());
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
        let aside = (!(keeps_time && is_at_home)).then(runtime::watchdog);
        for clock in [keeps_time.then_some(home), aside].into_iter().flatten() {
            let _entered = runtime::try_enter(clock);
            let in_time = Timed::new(InlineTimer::after(grace), closed.clone().cancelled_owned());
            let (job, home) = (self.refer_to(job), home.clone());
            let is_aside = clock.id() != home.id();
            let give_up = move || {
                // Jobs that the handler spawns belong there too.
                let _entered = home.enter();
                job.scheduler.give_up(&job.record);
            };
            runtime::spawn(clock, async move {
                match in_time.await {
                    Some(()) => {}
                    // The handler must not hold up the thread that keeps every other limit.
                    None if is_aside => drop(tokio::task::spawn_blocking(give_up)),
                    None => give_up(),
                }
            });
        }
    }

    /// Ends a closing job without waiting any longer for its runner.
    fn give_up(&self, job: &Arc<Record>) {
        let mut locked = self.lock_job(job);
        let is_open = locked.life.place != Place::Closed;
        let Some(closing) = locked.life.closing().filter(|_| is_open) else { return };
        closing.overran = true;
        let (untold, verdict) = (closing.closers == 0, closing.verdict);
        let runner = locked.life.take_runner();
        self.retire(locked, verdict, false, || {
            wake(runner);
            if untold {
                self.report(job, Report::overrun);
            }
        });
    }

    /// A closer stops waiting. Says whether the job overran, which the closer passes on if it
    /// `listens`; otherwise the last one to leave tells the handler.
    pub(super) fn leave(&self, job: &Arc<Record>, listens: bool) -> bool {
        let mut life = job.life.lock();
        let closing = life.closing().expect("a closer follows a close");
        closing.closers -= 1;
        let overran = closing.overran;
        let untold = overran && !listens && closing.closers == 0 && !closing.overrun_told;
        closing.overrun_told |= overran && listens;
        drop(life);
        if untold {
            self.report(job, Report::overrun);
        }
        overran
    }

    /// Closes the job and frees its place in one step, then tells everyone outside the locks.
    fn retire<'a>(
        &'a self,
        Locked { job, mut life, mut state }: Locked<'a>,
        verdict: Verdict,
        wants_next: bool,
        tidy: impl FnOnce(),
    ) -> Option<Assignment> {
        state.remove(&mut life);
        life.verdict = verdict;
        let unheard = life.handle_dropped.then(|| life.take_verdict());
        let (waiter, _runner) = (life.take_waiter(), life.take_runner());
        let closed = life.closing().map(|closing| closing.closed.clone());
        life.release_listeners();
        drop(life);
        let (started, admitted) = (state.start_next(), state.admit_next());
        self.empty_inbox_if_due(&mut state);
        // A task that this thread wakes cannot run elsewhere, so it must not wait for another job.
        let wakes_somebody = waiter.is_some() || closed.is_some() || admitted.is_some();
        let goes_on = wants_next && !wakes_somebody;
        let next = goes_on.then(|| Assignment::take(state.lane_of(job))).flatten();
        // `idle` and `close` wait for the report, or a program could exit before it is made.
        let settles = verdict != Verdict::Value || job.is_metered() || job.has_span();
        if settles {
            state.settling += 1;
        }
        let mut watchers = state.take_watchers();
        self.unlock_and_hire(state);

        job.count_end(verdict);
        started.into_iter().for_each(Moved::announce);
        admitted.into_iter().for_each(Moved::announce);
        tidy();
        if let Some(verdict) = unheard {
            self.tell_handler(job, verdict);
        }
        job.close_span();
        wake(waiter);
        closed.inspect(CancellationToken::cancel);
        if settles {
            let mut state = self.lock();
            state.settling -= 1;
            watchers = state.take_watchers();
        }
        if watchers {
            self.0.changed.notify_waiters();
        }
        next
    }

    /// For a verdict that no waiter took.
    pub(super) fn tell_handler(&self, job: &Arc<Record>, verdict: Verdict) {
        match verdict {
            Verdict::Value | Verdict::Failure => self.dispose(job),
            Verdict::TimedOut => {
                self.report(job, |job| Report::failure(job, Error::Fault(Fault::TimedOut)));
            }
            Verdict::Cancelled | Verdict::Refused => {}
        }
    }

    /// Empties the body, and reports a failure found there or a panic on the way.
    pub(super) fn dispose(&self, job: &Arc<Record>) {
        let Some(_level) = nesting::enter() else {
            let job = self.refer_to(job);
            return nesting::defer(move || job.scheduler.dispose(&job.record));
        };
        let cleared = job.in_span(|| unwind::catch(|| job.body.clear()));
        if let Some(failure) = cleared.unwrap_or_else(|panicked| Some(panicked.into())) {
            self.report(job, |job| Report::failure(job, failure));
        }
    }

    fn report(&self, job: &Arc<Record>, report: impl FnOnce(JobRef) -> Report) {
        job.in_span(|| self.call_exception_handler(report(self.refer_to(job))));
    }
}
