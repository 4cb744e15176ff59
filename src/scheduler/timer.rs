//! The one task that waits for a runtime's delayed jobs. It runs only while there is one.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    task::{Context, Poll, ready},
};

use tokio::runtime;

use super::{Scheduler, delayed::Popped, record::EndReason};
use crate::time::{InlineTimer, Moment, Timer};

/// Bounds the time for which the task holds the scheduler's lock.
const MAX_JOBS_PER_LOCK: usize = 256;

/// The state of the timer task. It is `None` once the task has ended by itself, so that its
/// destructor does nothing.
struct TimerTask(Option<(Scheduler, runtime::Id)>);

impl Scheduler {
    pub(super) fn spawn_timer(&self, runtime: &runtime::Handle) {
        let mut task = TimerTask(Some((self.clone(), runtime.id())));
        crate::util::runtime::spawn(runtime, async move {
            let mut timer = pin!(InlineTimer::at(None));
            let mut armed_for = Moment::NEVER;
            poll_fn(|cx| {
                while let Some(due) = task.start_due_jobs(cx) {
                    if mem::replace(&mut armed_for, due) != due {
                        timer.set(InlineTimer::at(due.to_instant()).even_without_timers());
                    }
                    ready!(timer.as_mut().poll(cx));
                }
                task.0 = None;
                Poll::Ready(())
            })
            .await;
        });
    }
}

impl TimerTask {
    /// Queues a batch of the jobs that are due, and returns the time to wait for next. That time
    /// has passed already if more are due. `None` ends the task.
    fn start_due_jobs(&self, cx: &Context<'_>) -> Option<Moment> {
        let (scheduler, runtime) = self.0.as_ref()?;
        let now = Moment::now();
        let mut waker = Some(cx.waker().clone());
        let mut state = scheduler.lock();
        for _ in 0..MAX_JOBS_PER_LOCK {
            match state.run_queue(*runtime)?.delayed.pop_due(now) {
                Popped::Due(job) => state.make_due(job),
                Popped::Stale => {}
                Popped::NothingDue => break,
            }
        }
        let next = state.run_queue(*runtime)?.delayed.next_due(&mut waker);
        let transitions = state.fill_up();
        scheduler.unlock_and_start_runners(state);
        for transition in transitions {
            transition.announce();
        }
        next
    }
}

impl Drop for TimerTask {
    /// Cancels the delayed jobs. The runtime is shutting down, so they will never be due.
    fn drop(&mut self) {
        let Some((scheduler, runtime)) = &self.0 else { return };
        let jobs = scheduler
            .lock()
            .run_queue(*runtime)
            .map(|queue| Vec::from_iter(queue.delayed.take_all()));
        for job in jobs.into_iter().flatten() {
            scheduler.close_job(&job, EndReason::Cancelled);
        }
    }
}
