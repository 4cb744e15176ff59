//! The ways in which a job comes in.

use std::{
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

use tokio::task::coop;
use tokio_util::sync::CancellationToken;
use tracing::Span;

use super::{
    Job, JobOutput, Scheduler,
    body::Slot,
    record::{Extras, Life, Place, Record, Tally, Verdict},
    runner,
    state::Entrance,
};
use crate::{
    Fault,
    opaque::{opaque_debug, polled_after_completion},
    runtime,
    sync::Mutex,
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
        let (job, admitted) = self.job().admit(future, Entrance::Shield);
        if admitted.and_then(|()| job.accept()).is_err() {
            let location = Location::caller();
            tracing::warn!(executor = self.name(), %location, "not shielded: the scheduler is closed");
        }
        job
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
        let (job, admitted) = self.admit(future, Entrance::Wait);
        Spawn(Some(admitted.map(|()| job)))
    }

    /// See [`Scheduler::try_spawn`].
    #[track_caller]
    pub fn try_spawn<F, O>(self, future: F) -> Result<Job<O::Value, O::Error>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let (job, admitted) = self.admit(future, Entrance::Try);
        admitted.and_then(|()| job.accept()).map(|()| job)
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
    fn admit<F, T, E>(self, future: F, entrance: Entrance) -> (Job<T, E>, Result<(), Fault>)
    where
        F: Future<Output: JobOutput<Value = T, Error = E>> + Send + 'static,
        T: Send + 'static,
        E: Into<crate::BoxError> + Send + 'static,
    {
        let Self { scheduler, name, timeout, stop, location } = self;
        let (span, call) = (Span::current(), scheduler.0.meter.call());
        let is_plain = name.is_none()
            && timeout.is_none()
            && stop.is_none()
            && span.is_none()
            && !call.is_metered();
        let extras = (!is_plain).then(|| {
            let tally = Mutex::new(Tally::new(call));
            Box::new(Extras { name, timeout, stop, span, tally })
        });
        let record = Arc::new(Record {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            location: location.unwrap_or(Location::caller()),
            scheduler: scheduler.clone(),
            runtime: scheduler.0.runtime.clone().unwrap_or_else(runtime::current),
            extras,
            life: Mutex::new(Life::new()),
            body: Slot::new(future),
        });
        let moved = scheduler.lock().admit(record.clone(), entrance);
        let admitted = moved.map(|moved| drop(moved.announce()));
        if admitted.is_err() {
            record.count_end(Verdict::Refused);
        }
        (Job(record), admitted)
    }
}

impl<T, E> Job<T, E> {
    /// Lets a job that has a place run, unless it was closed first.
    fn accept(&self) -> Result<(), Fault> {
        let mut life = self.0.life.lock();
        if life.place == Place::Closed {
            drop(life);
            return Err(if self.0.scheduler.is_closed() {
                Fault::Closed
            } else {
                Fault::Cancelled
            });
        }
        life.accepted = true;
        let needs_runner = life.is_running();
        drop(life);
        if needs_runner {
            runner::launch(&self.to_ref().0);
        }
        Ok(())
    }

    fn poll_place(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.0.place() != Place::Waiting {
            return Poll::Ready(());
        }
        let mut waker = Some(cx.waker().clone());
        let mut life = self.0.life.lock();
        if life.place != Place::Waiting {
            return Poll::Ready(());
        }
        mem::swap(&mut life.waiter, &mut waker);
        Poll::Pending
    }
}

/// The future of [`Scheduler::spawn`] and [`Scheduler::spawn_with`].
#[must_use = "the job does not run unless this is awaited"]
pub struct Spawn<T, E>(Option<Result<Job<T, E>, Fault>>);

impl<T, E> Future for Spawn<T, E> {
    type Output = Result<Job<T, E>, Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // A loop that only spawns must still let its jobs run.
        let budget = ready!(coop::poll_proceed(cx));
        if let Some(Ok(job)) = &self.0 {
            ready!(job.poll_place(cx));
        }
        budget.made_progress();
        let job = self.0.take().unwrap_or_else(|| polled_after_completion())?;
        Poll::Ready(job.accept().map(|()| job))
    }
}

impl<T, E> Drop for Spawn<T, E> {
    fn drop(&mut self) {
        if let Some(Ok(job)) = &self.0 {
            job.to_ref().0.close(Verdict::Cancelled, Duration::ZERO, false);
        }
    }
}

opaque_debug!(Spawn<T, E>);
