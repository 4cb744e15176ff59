//! The active jobs of one runtime that have yet to get a runner. They are called ready jobs.
//!
//! A task for each job would cost more than a short job does. So a few free runners cover all ready
//! jobs, and each takes one job after another for as long as they end without waiting.
//!
//! Invariants, which `Scheduler::unlock_and_start_runners` restores:
//! 1. There is a free runner for each ready job, or else more free runners than the runtime has
//!    threads.
//! 2. A free runner that takes a job spawns its replacement, if one is needed, before it runs the
//!    job. So a job that blocks or waits cannot leave the others without a runner.

use std::{collections::VecDeque, sync::Arc};

use tokio::runtime;

use super::{delayed::Delayed, record::Record};
use crate::util::smaller_capacity;

pub(super) struct RunQueue {
    pub(super) id: runtime::Id,
    pub(super) ready: VecDeque<Arc<Record>>,
    pub(super) delayed: Delayed,
    /// The number of runners that were just spawned or are yielding, and so are about to take a
    /// job.
    pub(super) free_runners: usize,
    /// One more than the runtime has threads. More free runners would start no job sooner.
    enough_runners: usize,
    pub(super) runtime: runtime::Handle,
}

/// Runners that were counted under the lock, to be spawned after it.
#[must_use]
pub(super) struct NewRunners {
    pub(super) runtime: runtime::Handle,
    pub(super) runners: usize,
}

/// A runner's next job.
pub(super) struct NextJob {
    pub(super) job: Arc<Record>,
    /// Whether other ready jobs count on this runner coming back soon.
    pub(super) in_demand: bool,
}

/// What a runner is doing.
pub(super) enum RunnerState {
    /// The runner is about to take a job, and is counted in `free_runners`.
    Free,
    Busy(NextJob),
    Done,
}

/// What the runner of a job that ends can do for the next one.
pub(super) enum RunnerOffer {
    /// The runner can run another job at once.
    Continue,
    /// The runner's time slice is over, so it can run another job only after it has yielded.
    Yield,
    /// No runner is available: the caller is not one, or is being dropped.
    Nothing,
}

impl From<Option<NextJob>> for RunnerState {
    fn from(next: Option<NextJob>) -> Self {
        next.map_or(Self::Done, Self::Busy)
    }
}

impl NextJob {
    #[inline]
    pub(super) fn take(run_queue: &mut RunQueue) -> Option<Self> {
        let job = run_queue.ready.pop_front()?;
        if let Some(capacity) = smaller_capacity(run_queue.ready.len(), run_queue.ready.capacity())
        {
            run_queue.ready.shrink_to(capacity);
        }
        Some(Self { job, in_demand: run_queue.ready.len() > run_queue.free_runners })
    }
}

impl RunQueue {
    pub(super) fn new(runtime: &runtime::Handle) -> Self {
        Self {
            id: runtime.id(),
            ready: VecDeque::new(),
            delayed: Delayed::default(),
            free_runners: 0,
            enough_runners: runtime.metrics().num_workers() + 1,
            runtime: runtime.clone(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.free_runners == 0 && self.ready.is_empty() && self.delayed.is_idle()
    }

    /// Whether another ready job would need no new runner, and would wait behind others anyway.
    pub(super) fn has_runners_on_their_way(&self) -> bool {
        self.free_runners >= self.enough_runners && !self.ready.is_empty()
    }

    /// Restores invariant 1 by counting new free runners, which the caller must spawn.
    #[inline]
    pub(super) fn reserve_runners(&mut self) -> Option<NewRunners> {
        self.reserve_up_to(self.ready.len().min(self.enough_runners))
    }

    /// Decides whether a runner that has to yield stays as a free one or ends. Keeping it is
    /// cheaper than spawning another.
    #[inline]
    pub(super) fn keep_if_needed(&mut self) -> RunnerState {
        if self.free_runners >= self.ready.len() {
            return RunnerState::Done;
        }
        self.free_runners += 1;
        RunnerState::Free
    }

    /// Counts a free runner for every ready job. When one job waits, the others probably will too,
    /// and each then needs a runner of its own.
    pub(super) fn reserve_for_all(&mut self) -> Option<NewRunners> {
        self.reserve_up_to(self.ready.len())
    }

    #[inline]
    fn reserve_up_to(&mut self, wanted: usize) -> Option<NewRunners> {
        let runners = wanted.saturating_sub(self.free_runners);
        if runners == 0 {
            return None;
        }
        self.free_runners += runners;
        Some(NewRunners { runtime: self.runtime.clone(), runners })
    }
}
