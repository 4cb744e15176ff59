//! The active jobs of one runtime that have yet to get a runner.
//!
//! A task for each job would cost more than a short job does. So a few free runners cover all
//! ready jobs, and each takes one job after another for as long as they end without waiting.
//!
//! Invariant: there is a free runner for each ready job, or else more free runners than the
//! runtime has threads. Each starts its replacement before it runs a job.

use std::{collections::VecDeque, sync::Arc};

use tokio::runtime;

use super::{delayed::Delayed, record::Record};
use crate::util::smaller_capacity;

pub(super) struct RunQueue {
    pub(super) id: runtime::Id,
    pub(super) ready: VecDeque<Arc<Record>>,
    pub(super) delayed: Delayed,
    /// Spawned or yielding, and so about to take a job.
    pub(super) free_runners: usize,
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

pub(super) enum RunnerState {
    /// It is counted in `free_runners`.
    Free,
    Busy(NextJob),
    Done,
}

/// What the runner of a job that ends can do for the next one.
pub(super) enum RunnerOffer {
    Continue,
    Yield,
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

    /// Whether more ready jobs would need no more runners, and there is work until those runners start.
    pub(super) fn has_runners_on_their_way(&self) -> bool {
        self.free_runners >= self.enough_runners && !self.ready.is_empty()
    }

    /// Restores the invariant.
    #[inline]
    pub(super) fn reserve_runners(&mut self) -> Option<NewRunners> {
        self.reserve_up_to(self.ready.len().min(self.enough_runners))
    }

    /// For a runner that cannot go on at once. Keeping it is cheaper than spawning another.
    #[inline]
    pub(super) fn keep_if_needed(&mut self) -> RunnerState {
        if self.free_runners >= self.ready.len() {
            return RunnerState::Done;
        }
        self.free_runners += 1;
        RunnerState::Free
    }

    /// For when jobs turn out to wait, so that each needs a runner of its own.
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
