//! The tokio task that runs one ready job after another.

use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::{runtime, task::coop};

use super::{
    Scheduler,
    lane::{Assignment, Hire, Lane},
    record::{Claim, Exit, Record, Verdict},
};
use crate::{
    call::context,
    time::{InlineTimer, Timer},
    util::{
        coop::Turns,
        unwind::{self, emit},
    },
};

impl Scheduler {
    pub(super) fn spawn_runners(&self, Hire { runtime, runners }: Hire) {
        for _ in 0..runners {
            let runner = Runner { scheduler: self.clone(), lane: runtime.id(), duty: Duty::Free };
            crate::util::runtime::spawn(&runtime, runner.run());
        }
        // No other thread can take the last task that a worker spawns. Every ready job may count
        // on a runner, so that must not be one.
        if tokio::task::try_id().is_some() && runtime.metrics().num_workers() > 1 {
            crate::util::runtime::spawn(&runtime, async {});
        }
    }
}

/// A runner's time on its thread without a wait. When that is over, a new runner takes the next
/// job, so that jobs which never wait do not keep the thread from other tasks.
struct Turn(Instant);

impl Turn {
    /// In real time. Loom's models must not depend on that.
    const LENGTH: Duration = if cfg!(test) { Duration::MAX } else { Duration::from_micros(100) };

    fn begin() -> Self {
        Self(Instant::now())
    }

    fn is_over(&self) -> bool {
        self.0.elapsed() > Self::LENGTH || !coop::has_budget_remaining()
    }
}

struct Runner {
    scheduler: Scheduler,
    lane: runtime::Id,
    duty: Duty,
}

enum Duty {
    Free,
    Busy(Assignment),
    Over,
}

impl Runner {
    async fn run(mut self) {
        self.take_next();
        let mut turn = Turn::begin();
        while let Duty::Busy(assignment) = &self.duty {
            let exit = match assignment.job.claim() {
                Claim::Run => self.run_job(assignment, &mut turn).await,
                Claim::Stop => Exit::Stopped,
                Claim::Skip => {
                    self.take_next();
                    continue;
                }
            };
            let next = self.scheduler.finish(&assignment.job, exit, !turn.is_over());
            self.duty = next.map_or(Duty::Over, Duty::Busy);
        }
    }

    fn take_next(&mut self) {
        let mut state = self.scheduler.lock();
        let next = state.lane(self.lane).and_then(|lane| {
            lane.free_runners -= usize::from(matches!(self.duty, Duty::Free));
            Assignment::take(lane)
        });
        self.scheduler.unlock_and_hire(state);
        self.duty = next.map_or(Duty::Over, Duty::Busy);
    }

    async fn run_job(&self, Assignment { job, in_demand }: &Assignment, turn: &mut Turn) -> Exit {
        let scheduler = &self.scheduler;
        let mut work = job.body.start();
        let mut has_waited = false;
        let mut poll = |cx: &mut Context<'_>| {
            if has_waited {
                *turn = Turn::begin();
                if job.must_stop(&mut job.life.lock()) {
                    return Poll::Ready(Exit::Stopped);
                }
            }
            match guarded(job, || work.as_mut().poll(cx)) {
                Some(Poll::Ready(true)) => return Poll::Ready(Exit::Value),
                Some(Poll::Ready(false)) | None => return Poll::Ready(Exit::Failure),
                Some(Poll::Pending) if has_waited => return Poll::Pending,
                Some(Poll::Pending) => has_waited = true,
            }
            if *in_demand {
                let hire = scheduler.lock().lane(self.lane).and_then(Lane::hire_for_all);
                hire.into_iter().for_each(|hire| scheduler.spawn_runners(hire));
            }
            listen_for_close(job, cx)
        };
        let mut exit = None;
        if let Some(timeout) = job.extras.as_ref().and_then(|extras| extras.timeout) {
            // Boxed, so that the tasks of all other jobs stay small.
            let (mut timer, mut turns) = (Box::pin(InlineTimer::after(timeout)), Turns::default());
            // The timer panics on a runtime without one, which must cost only this job.
            let mut race = |cx: &mut Context<'_>| {
                guarded(job, || timer.as_mut().poll_race(&mut turns, cx, &mut poll))
            };
            exit = poll_fn(|cx| race(cx).unwrap_or(Poll::Ready(Some(Exit::Failure)))).await;
            if exit.is_none() {
                let executor = scheduler.name();
                job.in_span(|| emit!(debug, executor, job = job.id, ?timeout, "timed out"));
                scheduler.close_job(job, Verdict::TimedOut);
            }
        }
        let exit = match exit {
            Some(exit) => exit,
            None => poll_fn(poll).await,
        };
        guarded(job, || drop(work)).map_or(Exit::Failure, |()| exit)
    }
}

impl Drop for Runner {
    /// The runtime is shutting down, so none of its jobs that have yet to start ever will.
    fn drop(&mut self) {
        let own = match mem::replace(&mut self.duty, Duty::Over) {
            Duty::Over => return,
            Duty::Busy(assignment) => Some(assignment.job),
            Duty::Free => None,
        };
        let scheduler = &self.scheduler;
        let mut state = scheduler.lock();
        let in_lane = |job: &&Arc<Record>| job.runtime == self.lane;
        let queued = state.waiting.iter().chain(state.jobs.iter().skip(state.jobs.running_count()));
        let queued: Vec<_> = queued.filter(in_lane).cloned().collect();
        let ready = state.lane(self.lane).map(|lane| {
            lane.free_runners -= usize::from(own.is_none());
            mem::take(&mut lane.ready)
        });
        drop(state);
        queued.iter().for_each(|job| scheduler.close_job(job, Verdict::Cancelled));
        for job in own.into_iter().chain(ready.into_iter().flatten()) {
            scheduler.finish(&job, Exit::Stopped, false);
        }
    }
}

/// Needed only once for each job, since a task's waker does not change.
fn listen_for_close(job: &Record, cx: &Context<'_>) -> Poll<Exit> {
    let waker = cx.waker().clone();
    let mut life = job.life.lock();
    if job.must_stop(&mut life) {
        return Poll::Ready(Exit::Stopped);
    }
    life.listeners().runner = Some(waker);
    Poll::Pending
}

/// Runs a job's own code: in its span, and with a panic as its outcome.
#[inline]
fn guarded<T>(job: &Record, f: impl FnOnce() -> T) -> Option<T> {
    let current = context::set(|context| &context.job, Some(job.id));
    let output = job.in_span(|| unwind::catch(f));
    drop(current);
    output.map_err(|panicked| unwind::contain("drop", || job.body.store_fault(panicked))).ok()
}
