//! The ways to spawn a job, and how a new job gets its place.
//!
//! `spawn` has two steps. The call gives the job its place, so that jobs start in order of call.
//! Polling the `Spawn` future then accepts the job, which lets it run. See `Acceptance`.

use std::{
    mem,
    panic::Location,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    Job, JobOutput, Scheduler,
    delayed::TimerAction,
    record::{Acceptance, CurrentJob, EndReason, JobStage, Record},
    state::{Admitted, SchedulerState, SpawnMode},
};
use crate::{
    Fault,
    call::budget,
    time::Moment,
    util::{MutexGuard, Scoped, emit, opaque_debug, polled_after_completion, wake},
};

impl Scheduler {
    /// Adds a job: active at once if a slot is free, else pending. Waits only while the queue is
    /// full. Closing the job drops it at its next await.
    ///
    /// # Errors
    ///
    /// `Closed` after close, also for a spawner that was waiting. `Rejected`, at once, for a job
    /// beyond its key's [`pending_limit_per_key`](super::Builder::pending_limit_per_key).
    ///
    /// # Cancel safety
    ///
    /// The job takes its place in the queue at this call, and runs only if the future returns it.
    #[track_caller]
    pub fn spawn<F, O>(&self, future: F) -> Spawn<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.job().spawn(future)
    }

    /// As [`spawn`](Self::spawn), without waiting.
    ///
    /// # Errors
    ///
    /// `Rejected` if the queue is full, or its key's share of it; `Closed` after close.
    #[track_caller]
    pub fn try_spawn<F, O>(&self, future: F) -> Result<Job<O::Value, O::Error>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.job().try_spawn(future)
    }

    /// As [`spawn`](Self::spawn), for a job with async clean-up. Closing it cancels the token, and
    /// allows it `close_timeout` before it is dropped. `job` is called when the job starts.
    ///
    /// ```
    /// # use taskwright::{Fault, Scheduler};
    /// # async fn flush() {}
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let scheduler = Scheduler::new();
    /// let writer = scheduler.spawn_with(|stop| async move {
    ///     stop.cancelled().await;
    ///     flush().await;
    /// });
    /// writer.await?.close().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn).
    ///
    /// # Cancel safety
    ///
    /// As for [`spawn`](Self::spawn).
    #[track_caller]
    pub fn spawn_with<J, F, O>(&self, job: J) -> Spawn<O::Value, O::Error>
    where
        J: FnOnce(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.job().spawn_with(job)
    }

    /// Starts `future` now, outside the limit and the counts, so that it survives its caller's
    /// cancellation. `wait_and_close` waits for it; `close` cancels it.
    ///
    /// After close it does not run: that is logged, and the job yields `Closed`.
    #[track_caller]
    pub fn shield<F, O>(&self, future: F) -> Job<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let (job, admitted) = self.job().admit(future, SpawnMode::Shield, |_| ());
        if admitted.is_err() {
            let location = Location::caller();
            emit!(warn, executor = self.name(), %location, "not shielded: the scheduler is closed");
        }
        job
    }

    /// Gives a new job its place, merges it into a pending unique job, or refuses it.
    ///
    /// The caller must hold a reference of its own, so that the job is never dropped under the
    /// lock.
    pub(super) fn add(
        &self,
        mut job: Arc<Record>,
        mode: SpawnMode,
        due: Option<Moment>,
        runtime: &Handle,
    ) -> Result<Admitted, Fault> {
        // The inbox can take only a job that needs no timer, moves no gauge and overtakes nobody.
        let is_plain = due.is_none() && !job.is_metered() && job.rank().0 == 0;
        if is_plain && matches!(mode, SpawnMode::Wait | SpawnMode::Try) {
            match self.push_to_inbox(job) {
                Ok(()) => return Ok(Admitted::Added),
                Err(returned) => job = returned,
            }
        }
        let merged_due = mode.is_unique().then(|| due.unwrap_or_else(|| self.now()));
        // This is declared before the guard, so that the queues are dropped after the lock is
        // released.
        let _unused_queues;
        let mut state = self.lock();
        if let Some(due) = merged_due
            && !state.is_closed()
            && let Some(merged) = state.unique.merge(&job, due)
        {
            if merged.is_raised {
                state.set_priority(&merged.pending, job.rank().0);
            }
            if merged.is_brought_forward {
                self.bring_forward(state, merged.pending, due);
            }
            return Ok(Admitted::Merged);
        }
        _unused_queues = state.open_run_queue(runtime);
        // A daemon that starts during `wait_and_close` is stopped at once, as the others were.
        let is_too_late = mode == SpawnMode::Daemon && state.graceful_closes > 0;
        let stop = if is_too_late && !job.stops_last() { job.stop_token().cloned() } else { None };
        let (location, waiting_before) = (job.location, state.spawners.len());
        let transition = state.admit(job, mode, due)?;
        let is_deadlocked = state.spawners.len() > waiting_before
            && CurrentJob::get().is_some()
            && state.is_newly_deadlocked();
        let timer_action =
            due.and_then(|due| state.run_queue(runtime.id())?.delayed.after_push(due));
        if is_plain {
            self.open_inbox(&mut state, runtime.id());
        }
        self.unlock_and_start_runners(state);
        transition.announce();
        if let Some(stop) = stop {
            stop.cancel();
        }
        if is_too_late {
            // A daemon that stops last may have no other jobs to outlast, so the watchers look
            // again.
            self.0.changed.notify_waiters();
        }
        self.apply_timer_action(timer_action, runtime);
        if is_deadlocked {
            self.warn_of_deadlock(location);
        }
        Ok(Admitted::Added)
    }

    /// Gives a delayed job an entry for its new, earlier time, and releases the lock.
    fn bring_forward(
        &self,
        mut state: MutexGuard<'_, SchedulerState>,
        job: Arc<Record>,
        due: Moment,
    ) {
        let queue = state.run_queue_of(&job);
        queue.delayed.push_again(due, Arc::clone(&job));
        let timer_action = queue.delayed.after_push(due);
        let runtime = queue.runtime.clone();
        job.count_as_due(due);
        drop(state);
        self.apply_timer_action(timer_action, &runtime);
    }

    #[inline]
    fn apply_timer_action(&self, timer_action: Option<TimerAction>, runtime: &Handle) {
        match timer_action {
            Some(TimerAction::Spawn) => self.spawn_timer(runtime),
            Some(TimerAction::Wake(timer)) => wake(Some(timer)),
            None => return,
        }
        // Every delayed job depends on the timer task, so other threads must be able to take it if
        // this one blocks.
        crate::util::runtime::share_last_task(runtime);
    }
}

impl<T, E> Job<T, E> {
    /// Waits until the queue has room for the job, and then lets it run, unless it was closed
    /// first.
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        let mut waker = None;
        let mut status = self.record.status.lock();
        if status.stage == JobStage::Waiting {
            // Few spawners wait, so only they clone the waker. That is done outside the lock, and
            // the stage is read again afterwards.
            drop(status);
            waker = Some(cx.waker().clone());
            status = self.record.status.lock();
        }
        match status.stage {
            JobStage::Waiting => {
                mem::swap(&mut status.listeners().waiter, &mut waker);
                return Poll::Pending;
            }
            JobStage::Closed if !status.is_accepted() => {
                drop(status);
                let closed = self.scheduler.is_closed();
                return Poll::Ready(Err(if closed { Fault::Closed } else { Fault::Cancelled }));
            }
            _ => {}
        }
        // A job that a runner has skipped goes back among the ready jobs, ahead of younger ones.
        if mem::replace(&mut status.acceptance, Acceptance::Accepted) == Acceptance::PassedOver {
            drop(status);
            let mut state = self.scheduler.lock();
            if let Some(run_queue) = state.run_queue(self.record.runtime) {
                let position = run_queue.ready.partition_point(|job| job.id < self.record.id);
                run_queue.ready.insert(position, self.record.clone());
            }
            self.scheduler.unlock_and_start_runners(state);
        }
        Poll::Ready(Ok(()))
    }
}

/// The future of [`Scheduler::spawn`] and [`Scheduler::spawn_with`].
#[must_use = "the job does not run unless this is awaited"]
pub struct Spawn<T, E>(pub(super) Option<Result<Job<T, E>, Fault>>);

impl<T, E> Future for Spawn<T, E> {
    type Output = Result<Job<T, E>, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let accepted = match &self.0 {
                Some(Ok(job)) => ready!(job.poll_accept(cx)),
                _ => Ok(()),
            };
            let job = self.0.take().unwrap_or_else(|| polled_after_completion())?;
            Poll::Ready(accepted.map(|()| job))
        })
    }
}

impl<T, E> Drop for Spawn<T, E> {
    fn drop(&mut self) {
        if let Some(Ok(job)) = &self.0
            && job.record.status.lock().withdraw()
        {
            job.scheduler.close_job(&job.to_ref().record, EndReason::Cancelled);
        }
    }
}

/// The future of [`spawn_unique`](super::JobBuilder::spawn_unique).
#[must_use = "the job does not run unless this is awaited"]
pub struct SpawnUnique<T, E>(pub(super) Option<Spawn<T, E>>);

impl<T, E> Future for SpawnUnique<T, E> {
    type Output = Result<Option<Job<T, E>>, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Some(spawn) => Pin::new(spawn).poll(cx).map_ok(Some),
            None => budget::poll(cx.waker(), || Poll::Ready(Ok(None))),
        }
    }
}

opaque_debug!(Spawn<T, E>, SpawnUnique<T, E>);
