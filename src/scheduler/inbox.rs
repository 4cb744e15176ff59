//! Lets a busy scheduler take jobs without its main lock, which runners use for every job.
//!
//! A spawner pushes its job into the inbox, under a lock that runners seldom take. The next caller
//! of `Scheduler::lock` moves the whole batch into the queue. A job in the inbox counts as spawned,
//! and these invariants keep anyone from seeing that it is not in the queue yet:
//! 1. The inbox takes only as many jobs as there were vacancies when it was opened, so none of them
//!    can be refused later.
//! 2. It is open only while a new job would not start any sooner from the queue: while other jobs
//!    are pending, or enough runners are about to take a job.
//! 3. `Scheduler::lock` empties and shuts it. Only a runner that ends a job may skip that, and only
//!    while invariant 2 holds.

use std::sync::Arc;

use tokio::runtime;

use super::{Scheduler, record::Record, state::SchedulerState};

/// Bounds the time for which emptying the inbox holds the main lock.
const MAX_JOBS: usize = 256;

#[derive(Default)]
pub(super) struct Inbox {
    jobs: Vec<Arc<Record>>,
    /// The runtime whose jobs the inbox takes, and how many it may hold. `None` while it is shut.
    open_for: Option<(runtime::Id, usize)>,
}

impl Scheduler {
    /// Adds the job to the inbox, or returns it if it has to go through the main lock.
    #[inline]
    pub(super) fn push_to_inbox(&self, job: Arc<Record>) -> Result<(), Arc<Record>> {
        let mut inbox = self.0.inbox.0.lock();
        match inbox.open_for {
            Some((runtime, room)) if runtime == job.runtime && inbox.jobs.len() < room => {
                inbox.jobs.push(job);
                Ok(())
            }
            _ => Err(job),
        }
    }

    /// Opens the inbox, which must be shut, if that is allowed now.
    pub(super) fn open_inbox(&self, state: &mut SchedulerState, runtime: runtime::Id) {
        let room = state.vacancies().min(MAX_JOBS);
        // A shielded job is admitted during a drain, when a job in the inbox would be refused.
        if room > 0 && !state.is_closed() && state.new_job_can_wait(runtime) {
            state.inbox_open_for = Some(runtime);
            self.0.inbox.0.lock().open_for = Some((runtime, room));
        }
    }

    /// Shuts the inbox, and moves its jobs to the queue in order of spawn.
    #[inline]
    pub(super) fn empty_inbox(&self, state: &mut SchedulerState) {
        if state.inbox_open_for.is_none() {
            return;
        }
        state.inbox_open_for = None;
        let mut inbox = self.0.inbox.0.lock();
        inbox.open_for = None;
        for job in inbox.jobs.drain(..) {
            state.admit_from_inbox(job);
        }
    }

    /// Restores invariant 2, for a runner that left the inbox open and has since changed the queue.
    #[inline]
    pub(super) fn empty_inbox_if_due(&self, state: &mut SchedulerState) {
        if state.inbox_open_for.is_some_and(|runtime| !state.new_job_can_wait(runtime)) {
            self.empty_inbox(state);
        }
    }
}
