//! The tokio task that runs one ready job after another.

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
        // Every ready job may count on these.
        crate::util::runtime::share_last_task(&runtime);
    }
}

/// A runner's time on its thread without a wait. When that is over it yields, so that
/// jobs which never wait do not keep the thread from other tasks.
///
/// After a wait it is `None`, and begins when the job ends. Most jobs wait again before that.
struct TimeSlice(Option<Instant>);

impl TimeSlice {
    /// In real time. Loom's models must not depend on that.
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

    fn take_next(&mut self) {
        let mut state = self.scheduler.lock();
        let next = state.run_queue(self.run_queue).and_then(|run_queue| {
            run_queue.free_runners -= usize::from(matches!(self.state, RunnerState::Free));
            NextJob::take(run_queue)
        });
        self.scheduler.unlock_and_start_runners(state);
        self.state = next.into();
    }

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
            // Boxed, so that the tasks of all other jobs stay small.
            let mut timer = Box::pin(InlineTimer::after(timeout));
            let mut fair_polling = FairPolling::default();
            // The timer panics on a runtime without one, which must cost only this job.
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
        let exit = match exit {
            Some(exit) => exit,
            None => poll_fn(poll).await,
        };
        work.end().map_or(Exit::Failure, |()| exit)
    }
}

impl Drop for Runner {
    /// The runtime is shutting down, so none of its jobs that have yet to start ever will.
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
            for job in &queued {
                scheduler.close_job(job, EndReason::Cancelled);
            }
            for job in own.into_iter().chain(ready.into_iter().flatten()) {
                scheduler.finish(&job, Exit::Stopped, RunnerOffer::Nothing);
            }
        };
        // The freed slots may go to jobs of another runtime that has ended, whose runner tokio drops
        // inside `spawn`.
        match nesting::enter() {
            Some(_depth) => cancel(),
            None => nesting::defer(cancel),
        }
    }
}

/// A job's future while it runs. Its methods give `None` after a panic.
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
    /// tokio would keep a destructor's panic to itself when the runtime shuts down.
    fn drop(&mut self) {
        self.end();
    }
}

/// Needed only once for each job, since a task's waker does not change.
fn listen_for_close(job: &Record, cx: &Context<'_>) -> Poll<Exit> {
    let waker = cx.waker().clone();
    let mut status = job.status.lock();
    if job.must_stop(&mut status) {
        return Poll::Ready(Exit::Stopped);
    }
    status.listeners().runner = Some(waker);
    Poll::Pending
}

/// Runs a job's own code: in its span, and with a panic as its outcome.
fn run_job_code<T>(job: &Record, f: impl FnOnce() -> T) -> Option<T> {
    let current = CurrentJob::scope(Some(job.id));
    // Its runtime may itself run under one, on a pool thread.
    let _deadline = call::replace_deadline(None);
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
