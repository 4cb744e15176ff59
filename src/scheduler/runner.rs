//! The tokio task that runs one ready job after another.
//!
//! A runner takes a job from its `RunQueue`, polls it to its end, and calls `Scheduler::finish`,
//! which hands it the next job. A job that waits keeps its runner. The runner ends when no ready
//! job needs it.
//!
//! Invariants:
//! 1. A runner is counted in `free_runners` exactly while its state is `Free`.
//! 2. Every job that a runner starts reaches `finish`, from the runner's destructor if need be.
//! 3. A job's future is polled and dropped inside `run_job_code`, so its panic fails only that job.

use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use tokio::{runtime, task::coop};

use super::{
    Scheduler,
    body::Exit,
    record::{CurrentJob, EndReason, Record, RunDecision},
    run_queue::{NewRunners, NextJob, RunQueue, RunnerOffer, RunnerState},
};
use crate::{
    call::{self, FairPolling, poll_race},
    time::{InlineTimer, Timer},
    util::{Scoped, coop::requeue, emit, nesting, unwind},
};

impl Scheduler {
    pub(super) fn spawn_runners(&self, NewRunners { runtime, runners }: NewRunners) {
        for _ in 0..runners {
            let runner = Runner {
                scheduler: self.clone(),
                run_queue: runtime.id(),
                state: RunnerState::Free,
            };
            crate::util::runtime::spawn(&runtime, runner.run());
        }
        // Every ready job may depend on these runners, so other threads must be able to take them
        // if this one blocks.
        crate::util::runtime::share_last_task(&runtime);
    }
}

/// The time for which a runner has had its thread without a wait. When the slice is over, the
/// runner yields, so that jobs which never wait do not keep the thread from other tasks.
///
/// After a wait the start is `None`, and the slice begins when the job ends. That saves reading the
/// clock at each poll, since most jobs wait again before they end.
struct TimeSlice(Option<Instant>);

impl TimeSlice {
    /// The length in real time. It is endless in unit tests, because loom's models must not depend
    /// on the clock.
    const LENGTH: Duration = if cfg!(test) { Duration::MAX } else { Duration::from_micros(100) };

    fn begin() -> Self {
        Self(Some(Instant::now()))
    }

    fn is_over(&mut self) -> bool {
        let now = Instant::now();
        now - *self.0.get_or_insert(now) > Self::LENGTH || !coop::has_budget_remaining()
    }
}

struct Runner {
    scheduler: Scheduler,
    run_queue: runtime::Id,
    state: RunnerState,
}

impl Runner {
    async fn run(mut self) {
        self.take_next();
        let mut time_slice = TimeSlice::begin();
        while let RunnerState::Busy(current) = &self.state {
            let exit = match current.job.decide_run() {
                RunDecision::Run => self.run_job(current, &mut time_slice).await,
                RunDecision::Stop => Exit::Stopped,
                RunDecision::Skip => {
                    self.take_next();
                    continue;
                }
            };
            let offer =
                if time_slice.is_over() { RunnerOffer::Yield } else { RunnerOffer::Continue };
            self.state = self.scheduler.finish(&current.job, exit, offer);
            if matches!(self.state, RunnerState::Free) {
                requeue().await;
                self.take_next();
                time_slice = TimeSlice::begin();
            }
        }
    }

    /// Takes the next ready job, or sets the state to `Done` if there is none.
    fn take_next(&mut self) {
        let mut state = self.scheduler.lock();
        let next = state.run_queue(self.run_queue).and_then(|run_queue| {
            run_queue.free_runners -= usize::from(matches!(self.state, RunnerState::Free));
            NextJob::take(run_queue)
        });
        self.scheduler.unlock_and_start_runners(state);
        self.state = next.into();
    }

    /// Polls a job until it ends or has to stop, and then drops its future.
    async fn run_job(
        &self,
        NextJob { job, in_demand }: &NextJob,
        time_slice: &mut TimeSlice,
    ) -> Exit {
        let scheduler = &self.scheduler;
        job.count_start();
        let mut work = RunningFuture { job, future: Some(job.body.start()) };
        let mut has_waited = false;
        let mut poll = |cx: &mut Context<'_>| {
            // `decide_run` has made this check for the first poll.
            if has_waited {
                *time_slice = TimeSlice(None);
                if job.must_stop(&mut job.status.lock()) {
                    return Poll::Ready(Exit::Stopped);
                }
            }
            match work.poll(cx) {
                Some(Poll::Ready(exit)) => return Poll::Ready(exit),
                None => return Poll::Ready(Exit::Failure),
                Some(Poll::Pending) if has_waited => return Poll::Pending,
                Some(Poll::Pending) => has_waited = true,
            }
            // The job is waiting for the first time, and keeps this runner meanwhile. Ready jobs
            // that were relying on this runner need others.
            if *in_demand {
                let runners =
                    scheduler.lock().run_queue(self.run_queue).and_then(RunQueue::reserve_for_all);
                if let Some(runners) = runners {
                    scheduler.spawn_runners(runners);
                }
            }
            listen_for_close(job, cx)
        };
        let mut exit = None;
        if let Some(timeout) = job.extras.as_ref().and_then(|extras| extras.timeout) {
            // The timer is boxed, so that the tasks of jobs without a timeout stay small.
            let mut timer = Box::pin(InlineTimer::after(timeout));
            let mut fair_polling = FairPolling::default();
            // The timer panics on a runtime that has no timers, which must fail only this job.
            let mut race = |cx: &mut Context<'_>| {
                run_job_code(job, || poll_race(timer.as_mut(), &mut fair_polling, cx, &mut poll))
            };
            exit = poll_fn(|cx| race(cx).unwrap_or(Poll::Ready(Some(Exit::Failure)))).await;
            if exit.is_none() {
                let executor = scheduler.name();
                job.in_span(|| emit!(debug, executor, job = job.id, ?timeout, "timed out"));
                scheduler.close_job(job, EndReason::TimedOut);
            }
        }
        // A job with no timeout is polled here. So is one that has timed out: it stops at the next
        // poll or, if it has a `stop` token, gets its grace period to clean up.
        let exit = match exit {
            Some(exit) => exit,
            None => poll_fn(poll).await,
        };
        work.end().map_or(Exit::Failure, |()| exit)
    }
}

impl Drop for Runner {
    /// A runner is dropped unfinished only when its runtime shuts down. None of that runtime's jobs
    /// can run any more, so this cancels its own job, the ready ones and the queued ones.
    fn drop(&mut self) {
        let own = match mem::replace(&mut self.state, RunnerState::Done) {
            RunnerState::Done => return,
            RunnerState::Busy(current) => Some(current.job),
            RunnerState::Free => None,
        };
        let scheduler = self.scheduler.clone();
        let mut state = scheduler.lock();
        let is_here = |job: &&Arc<Record>| job.runtime == self.run_queue;
        let queued = state.jobs().skip(state.jobs.running_count());
        let queued: Vec<_> = queued.filter(is_here).cloned().collect();
        let ready = state.run_queue(self.run_queue).map(|run_queue| {
            run_queue.free_runners -= usize::from(own.is_none());
            mem::take(&mut run_queue.ready)
        });
        drop(state);
        let cancel = move || {
            // The queued jobs go first, so that the slots which are freed below do not go to them.
            for job in &queued {
                scheduler.close_job(job, EndReason::Cancelled);
            }
            for job in own.into_iter().chain(ready.into_iter().flatten()) {
                scheduler.finish(&job, Exit::Stopped, RunnerOffer::Nothing);
            }
        };
        // The freed slots may go to jobs of another runtime that has ended. tokio drops their new
        // runner inside `spawn`, which leads back here, so the depth has to be bounded.
        match nesting::enter() {
            Some(_depth) => cancel(),
            None => nesting::defer(cancel),
        }
    }
}

/// A job's future while it runs. Its methods return `None` after a panic, which is then stored as
/// the job's outcome.
struct RunningFuture<'a> {
    job: &'a Record,
    future: Option<BoxFuture<'a, Exit>>,
}

impl RunningFuture<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Option<Poll<Exit>> {
        run_job_code(self.job, || {
            let future = self.future.as_mut().expect("it is not polled after its end");
            let exit = ready!(future.as_mut().poll(cx));
            self.future = None;
            Poll::Ready(exit)
        })
    }

    fn end(&mut self) -> Option<()> {
        self.future.take().map_or(Some(()), |future| run_job_code(self.job, || drop(future)))
    }
}

impl Drop for RunningFuture<'_> {
    /// Drops the future as job code when the runtime shuts down. Otherwise tokio would swallow a
    /// panic in its destructor.
    fn drop(&mut self) {
        self.end();
    }
}

/// Leaves the runner's waker with the job, so that a close can interrupt it. A close that came
/// during the first poll found no waker, so this checks for one under the same lock.
///
/// Once for each job is enough, since a task's waker does not change.
fn listen_for_close(job: &Record, cx: &Context<'_>) -> Poll<Exit> {
    let waker = cx.waker().clone();
    let mut status = job.status.lock();
    if job.must_stop(&mut status) {
        return Poll::Ready(Exit::Stopped);
    }
    status.listeners().runner = Some(waker);
    Poll::Pending
}

/// Runs a job's own code in the job's span. A panic is stored as the job's outcome, and the result
/// is then `None`.
fn run_job_code<T>(job: &Record, f: impl FnOnce() -> T) -> Option<T> {
    let current = CurrentJob::scope(Some(job.id));
    let _boundary = call::boundary!(Background);
    let output = job.in_span(|| unwind::catch(f));
    drop(current);
    match output {
        Ok(output) => Some(output),
        Err(panicked) => {
            unwind::contain("drop", || job.body.store_fault(panicked));
            None
        }
    }
}
