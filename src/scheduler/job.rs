//! The typed handle to a job.

use std::{
    fmt, mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;

use super::{
    CloseJobRef, JobRef, Scheduler,
    body::TypedBody,
    job_ref::job_queries,
    record::{EndReason, JobStage, Record},
};
use crate::{
    Error, Fault, FromFault,
    call::{FairPolling, budget, poll_race},
    time::{InlineTimer, Timer},
    util::opaque_debug,
};

/// A future of a job's outcome. Dropping it leaves the job running.
///
/// A failure goes to whoever awaits this or, if it is dropped without that, to the exception
/// handler: always exactly one of them. When a wait returns, the job is closed and the scheduler's
/// counts show it. The waiter of a job that was closed gets `Cancelled`. For several waiters, use
/// `Promise::share`, which needs an outcome that is `Clone`:
/// `job.rescue(|error| promise::error(Arc::new(error))).share()`.
///
/// ```
/// use taskwright::{Fault, Scheduler};
///
/// # #[tokio::main] async fn main() -> Result<(), Fault> {
/// let scheduler = Scheduler::new();
/// let job = scheduler.spawn(async { Ok::<_, Fault>(6 * 7) }).await?;
/// assert_eq!(job.await?, 42);
/// # Ok(()) }
/// ```
pub struct Job<T, E> {
    pub(super) record: Arc<Record<dyn TypedBody<T, E>>>,
    pub(super) scheduler: Scheduler,
}

impl<T, E> Job<T, E> {
    job_queries!();

    /// Returns an untyped reference to the job, which can be cloned.
    pub fn to_ref(&self) -> JobRef {
        JobRef { record: self.record.clone(), scheduler: self.scheduler.clone() }
    }

    /// Returns the job, so that `job.wait().await` is the same as `job.await`.
    #[must_use = "futures do nothing unless polled"]
    pub fn wait(self) -> Self {
        self
    }

    /// Waits at most `timeout`, counted from this call, and then closes the job.
    ///
    /// # Errors
    ///
    /// The job's error, or `TimedOut`. A failure during that close goes to the exception handler.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped before the time is up, the job keeps running.
    pub fn wait_timeout(self, timeout: Duration) -> WaitTimeout<T, E> {
        WaitTimeout { timer: InlineTimer::after(timeout), closing: None, job: Some(self) }
    }

    /// Closes the job now, allowing it the scheduler's `close_timeout`. The future waits until it
    /// has ended.
    ///
    /// # Errors
    ///
    /// The job's error if it failed, now or earlier, or `TimedOut` if it overran. An error is
    /// given out once, so awaiting the job after that gives `Cancelled`.
    ///
    /// # Cancel safety
    ///
    /// Closing goes on without the future, and an overrun then goes to the exception handler.
    pub fn close(&self) -> CloseJob<'_, T, E> {
        self.close_timeout(self.scheduler.close_timeout())
    }

    /// As [`close`](Self::close), but allows the job `timeout` to end.
    pub fn close_timeout(&self, timeout: Duration) -> CloseJob<'_, T, E> {
        let closing = CloseJobRef::begin(self.to_ref(), timeout);
        CloseJob { closing, job: self }
    }

    /// Turns the reason that the caller took from the job's status into the job's result.
    fn outcome(&self, reason: EndReason) -> Result<T, E>
    where
        E: FromFault,
    {
        let fault = match reason {
            EndReason::Value | EndReason::Failure => {
                let outcome = self.record.body.take_outcome().expect("the body holds the outcome");
                return outcome.map_err(Error::flatten);
            }
            EndReason::TimedOut => Fault::TimedOut,
            EndReason::Cancelled => Fault::Cancelled,
            EndReason::Refused => Fault::Closed,
        };
        Err(fault.into())
    }
}

impl<T, E: FromFault> Future for Job<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            // The new waker is cloned, and the old one dropped, outside the lock.
            let mut waker = Some(cx.waker().clone());
            let mut status = self.record.status.lock();
            if status.stage != JobStage::Closed {
                mem::swap(&mut status.listeners().waiter, &mut waker);
                return Poll::Pending;
            }
            let reason = status.take_reason();
            drop(status);
            Poll::Ready(self.outcome(reason))
        })
    }
}

impl<T, E> Drop for Job<T, E> {
    fn drop(&mut self) {
        let mut status = self.record.status.lock();
        // If the job ends later, `retire` sees this flag and reports a failure. If it has ended
        // already, that is done here.
        status.handle_dropped = true;
        let _waiter = status.take_waiter();
        let undelivered = (status.stage == JobStage::Closed).then(|| status.take_reason());
        drop(status);
        if let Some(reason) = undelivered {
            self.scheduler.report_undelivered(&(self.record.clone() as _), reason);
        }
    }
}

impl<T, E> fmt::Debug for Job<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_ref().fmt(f)
    }
}

/// The future of [`Job::close`] and [`Job::close_timeout`].
#[pin_project]
pub struct CloseJob<'a, T, E> {
    #[pin]
    closing: CloseJobRef,
    job: &'a Job<T, E>,
}

impl<T, E: FromFault> Future for CloseJob<'_, T, E> {
    type Output = Result<(), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        ready!(this.closing.poll(cx))?;
        let mut status = this.job.record.status.lock();
        let failure = status.reason.is_failure().then(|| status.take_reason());
        drop(status);
        Poll::Ready(failure.map_or(Ok(()), |reason| this.job.outcome(reason).map(drop)))
    }
}

impl<T, E> fmt::Debug for CloseJob<'_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CloseJob").field(self.job).finish()
    }
}

/// The future of [`Job::wait_timeout`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct WaitTimeout<T, E> {
    #[pin]
    timer: InlineTimer,
    #[pin]
    closing: Option<CloseJobRef>,
    /// The handle is dropped at expiry, so that a later failure goes to the exception handler.
    job: Option<Job<T, E>>,
}

impl<T, E: FromFault> Future for WaitTimeout<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let mut this = self.project();
            if let Some(job) = this.job {
                let poll_job = |cx: &mut Context<'_>| Pin::new(&mut *job).poll(cx);
                let in_time =
                    ready!(poll_race(this.timer, &mut FairPolling::default(), cx, poll_job));
                if let Some(outcome) = in_time {
                    return Poll::Ready(outcome);
                }
                let job_ref = job.to_ref();
                *this.job = None;
                this.closing.set(Some(job_ref.close()));
            }
            if let Some(closing) = this.closing.as_pin_mut() {
                ready!(closing.poll_closed(cx, false));
            }
            Poll::Ready(Err(Fault::TimedOut.into()))
        })
    }
}

opaque_debug!(WaitTimeout<T, E>);
