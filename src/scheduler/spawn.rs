//! The ways in which a job comes in.

use std::{
    borrow::Cow,
    mem,
    panic::Location,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{
    Job, JobOutput, Scheduler,
    body::Slot,
    record::{EndReason, Extras, JobMetrics, Record, Stage, Status},
    state::{SpawnMode, Transition},
};
use crate::{
    Fault,
    call::TaskSpan,
    util::{Mutex, coop, emit, opaque_debug, polled_after_completion, runtime},
};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Options for one job. See [`Scheduler::job`].
#[derive(Debug)]
#[must_use]
pub struct JobBuilder<'a> {
    scheduler: &'a Scheduler,
    name: Option<String>,
    timeout: Option<Duration>,
    stop: Option<CancellationToken>,
    location: Option<&'static Location<'static>>,
}

impl Scheduler {
    /// Adds a job: active at once if a slot is free, else pending. Waits only while the queue is
    /// full. Closing the job drops it at its next await.
    ///
    /// # Errors
    ///
    /// `Closed` after close, also for a spawner that was waiting.
    ///
    /// # Cancel safety
    ///
    /// The job takes its place in line at this call, and runs only if the future returns it.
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
    /// `Rejected` if the queue is full; `Closed` after close.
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
    #[track_caller]
    pub fn spawn_with<J, F, O>(&self, job: J) -> Spawn<O::Value, O::Error>
    where
        J: FnOnce(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.job().spawn_with(job)
    }

    /// Gives the next job a name or a timeout.
    pub fn job(&self) -> JobBuilder<'_> {
        JobBuilder { scheduler: self, name: None, timeout: None, stop: None, location: None }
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
        let (job, admitted) = self.job().admit(future, SpawnMode::Shield);
        if admitted.is_err() {
            let location = Location::caller();
            emit!(warn, executor = self.name(), %location, "not shielded: the scheduler is closed");
        }
        job
    }

    /// Gives a new job its place. The caller holds a reference of its own.
    fn add(
        &self,
        mut job: Arc<Record>,
        mode: SpawnMode,
        runtime: &tokio::runtime::Handle,
    ) -> Result<(), Fault> {
        if mode != SpawnMode::Shield && !job.is_metered() {
            match self.post(job) {
                Ok(()) => return Ok(()),
                Err(returned) => job = returned,
            }
        }
        let mut state = self.lock();
        let _unused_queues = state.open_run_queue(runtime);
        let transition = state.admit(job, mode);
        if transition.is_ok() {
            self.open_inbox(&mut state, runtime.id());
        }
        self.unlock_and_start_runners(state);
        transition.map(Transition::announce)
    }
}

impl JobBuilder<'_> {
    /// A name for reports and [`JobRef::name`](super::JobRef::name).
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Closes the job, which then fails as `TimedOut`, once it has been active this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    pub(super) fn located(mut self, location: &'static Location<'static>) -> Self {
        self.location = Some(location);
        self
    }

    /// See [`Scheduler::spawn`].
    #[track_caller]
    pub fn spawn<F, O>(self, future: F) -> Spawn<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let (job, admitted) = self.admit(future, SpawnMode::Wait);
        Spawn(Some(admitted.map(|()| job)))
    }

    /// See [`Scheduler::try_spawn`].
    #[track_caller]
    pub fn try_spawn<F, O>(self, future: F) -> Result<Job<O::Value, O::Error>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let (job, admitted) = self.admit(future, SpawnMode::Try);
        admitted.map(|()| job)
    }

    /// See [`Scheduler::spawn_with`].
    #[track_caller]
    pub fn spawn_with<J, F, O>(mut self, job: J) -> Spawn<O::Value, O::Error>
    where
        J: FnOnce(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let stop = self.stop.insert(CancellationToken::new()).clone();
        self.spawn(async move { job(stop).await })
    }

    #[track_caller]
    fn admit<F, T, E>(self, future: F, mode: SpawnMode) -> (Job<T, E>, Result<(), Fault>)
    where
        F: Future<Output: JobOutput<Value = T, Error = E>> + Send + 'static,
        T: Send + 'static,
        E: Into<crate::BoxError> + Send + 'static,
    {
        let Self { scheduler, name, timeout, stop, location } = self;
        let (span, call) = (TaskSpan::inherit(), scheduler.0.meter.call());
        let is_plain = name.is_none()
            && timeout.is_none()
            && stop.is_none()
            && span.is_none()
            && !call.is_metered();
        let extras = (!is_plain).then(|| {
            let metrics = call.is_metered().then(|| Mutex::new(JobMetrics::new(call)));
            let span = span.map(|span| Mutex::new(Some(Arc::new(span))));
            Box::new(Extras { name, timeout, stop, span, metrics })
        });
        let runtime = scheduler
            .0
            .runtime
            .as_ref()
            .map_or_else(|| Cow::Owned(runtime::current()), Cow::Borrowed);
        let record = Arc::new(Record {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            location: location.unwrap_or(Location::caller()),
            runtime: runtime.id(),
            extras,
            status: Mutex::new(Status::new(mode != SpawnMode::Wait)),
            body: Slot::new(future),
        });
        let admitted = scheduler.add(record.clone(), mode, &runtime);
        if admitted.is_err() {
            record.status.lock().stage = Stage::Closed;
            record.count_end(EndReason::Refused);
            scheduler.dispose(&(record.clone() as _));
            record.close_span();
        }
        (Job { record, scheduler: scheduler.clone() }, admitted)
    }
}

impl<T, E> Job<T, E> {
    /// Once the job has a place, lets it run, unless it was closed first.
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        let mut waker = None;
        let mut status = self.record.status.lock();
        if status.stage == Stage::Waiting {
            drop(status);
            waker.replace(cx.waker().clone());
            status = self.record.status.lock();
        }
        match status.stage {
            Stage::Waiting => {
                mem::swap(&mut status.listeners().waiter, &mut waker);
                return Poll::Pending;
            }
            Stage::Closed => {
                drop(status);
                let closed = self.scheduler.is_closed();
                return Poll::Ready(Err(if closed { Fault::Closed } else { Fault::Cancelled }));
            }
            _ => status.accepted = true,
        }
        if status.passed_over {
            drop(status);
            let mut state = self.scheduler.lock();
            if let Some(run_queue) = state.run_queue(self.record.runtime) {
                let turn = run_queue.ready.partition_point(|job| job.id < self.record.id);
                run_queue.ready.insert(turn, self.record.clone());
            }
            self.scheduler.unlock_and_start_runners(state);
        }
        Poll::Ready(Ok(()))
    }
}

/// The future of [`Scheduler::spawn`] and [`Scheduler::spawn_with`].
#[must_use = "the job does not run unless this is awaited"]
pub struct Spawn<T, E>(Option<Result<Job<T, E>, Fault>>);

impl<T, E> Future for Spawn<T, E> {
    type Output = Result<Job<T, E>, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        coop::poll(cx.waker(), || {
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
        if let Some(Ok(job)) = &self.0 {
            job.scheduler.close_job(&job.to_ref().record, EndReason::Cancelled);
        }
    }
}

opaque_debug!(Spawn<T, E>);
