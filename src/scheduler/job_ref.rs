//! An untyped reference to a job.

use std::{
    fmt,
    hash::{Hash, Hasher},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::{pin_project, pinned_drop};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::{
    Scheduler,
    record::{EndReason, JobStage, Record},
};
use crate::{Fault, call::budget, util::opaque_debug};

/// Identifies, inspects and closes a job, but cannot take its outcome.
///
/// Exactly one of `is_pending`, `is_active` and `is_closed` holds at any moment.
#[derive(Clone)]
pub struct JobRef {
    pub(super) record: Arc<Record>,
    pub(super) scheduler: Scheduler,
}

impl Scheduler {
    pub(super) fn refer_to(&self, job: &Arc<Record>) -> JobRef {
        JobRef { record: Arc::clone(job), scheduler: self.clone() }
    }
}

/// The queries that `Job` and `JobRef` share.
macro_rules! job_queries {
    () => {
        /// A number that no other job in this process has.
        pub fn id(&self) -> u64 {
            self.record.id
        }

        /// The name given with [`JobBuilder::name`](super::JobBuilder::name).
        pub fn name(&self) -> Option<&str> {
            self.record.name()
        }

        /// Whether the job waits for a slot, or is not due yet.
        pub fn is_pending(&self) -> bool {
            self.scheduler.stage_of(&self.record) <= JobStage::Pending
        }

        /// Whether the job has a slot, or is shielded or a daemon, and has not ended.
        pub fn is_active(&self) -> bool {
            self.scheduler.stage_of(&self.record).is_active()
        }

        /// Whether the job has ended, in any way.
        pub fn is_closed(&self) -> bool {
            self.scheduler.stage_of(&self.record) == JobStage::Closed
        }
    };
}
pub(super) use job_queries;

impl JobRef {
    job_queries!();

    /// Closes the job now. The future waits until it has ended; a failure of the job still goes to
    /// its waiter or the exception handler.
    ///
    /// # Errors
    ///
    /// `TimedOut` if it overran the scheduler's `close_timeout`.
    ///
    /// # Cancel safety
    ///
    /// Closing goes on without the future, and an overrun then goes to the exception handler.
    pub fn close(&self) -> CloseJobRef {
        CloseJobRef::begin(self.clone(), self.scheduler.close_timeout())
    }
}

impl PartialEq for JobRef {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for JobRef {}

impl Hash for JobRef {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl fmt::Debug for JobRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("id", &self.id())
            .field("name", &self.name())
            .field("state", &self.scheduler.stage_of(&self.record))
            .finish()
    }
}

/// The future of [`JobRef::close`].
#[pin_project(PinnedDrop)]
pub struct CloseJobRef {
    job: JobRef,
    /// `Some` for as long as this counts as one of the job's closers.
    #[pin]
    closed: Option<WaitForCancellationFutureOwned>,
}

impl CloseJobRef {
    pub(super) fn begin(job: JobRef, grace: Duration) -> Self {
        let closed = job.scheduler.begin_close(&job.record, EndReason::Cancelled, grace, true);
        let closed = closed.map(CancellationToken::cancelled_owned);
        Self { job, closed }
    }

    /// Waits until the job has ended, and returns whether it overran. `returns_overrun` is as for
    /// `Scheduler::remove_closer`.
    pub(super) fn poll_closed(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        returns_overrun: bool,
    ) -> Poll<bool> {
        let mut this = self.project();
        let Some(closed) = this.closed.as_mut().as_pin_mut() else {
            return Poll::Ready(false);
        };
        ready!(closed.poll(cx));
        this.closed.set(None);
        Poll::Ready(this.job.scheduler.remove_closer(&this.job.record, returns_overrun))
    }
}

impl Future for CloseJobRef {
    type Output = Result<(), Fault>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let overran = ready!(self.poll_closed(cx, true));
            Poll::Ready(if overran { Err(Fault::TimedOut) } else { Ok(()) })
        })
    }
}

#[pinned_drop]
impl PinnedDrop for CloseJobRef {
    fn drop(self: Pin<&mut Self>) {
        if self.closed.is_some() {
            self.job.scheduler.remove_closer(&self.job.record, false);
        }
    }
}

opaque_debug!(CloseJobRef);
