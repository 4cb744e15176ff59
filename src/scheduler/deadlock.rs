//! Warns of a scheduler whose active jobs all wait for room in its own queue.
//!
//! Only a job that ends makes room, so none of them can go on. The last of them to wait brings that
//! about, so it is enough to look whenever a job has to wait.

use std::{collections::HashSet, panic::Location};

use super::{Scheduler, state::SchedulerState};
use crate::util::emit;

impl SchedulerState {
    /// Returns whether the scheduler is deadlocked, and has not been found so before.
    pub(super) fn is_newly_deadlocked(&mut self) -> bool {
        let active = self.jobs.running_count();
        // A delayed job makes room by itself, if there is a slot for it when it is due.
        let has_delayed = self.without_slot_count() > self.jobs.waiting_count();
        if self.has_deadlocked
            || active == 0
            || self.spawners.len() < active
            || (has_delayed && self.jobs.has_slot_for(None))
        {
            return false;
        }
        let spawned_by = self.spawners.iter().filter_map(|job| job.status.lock().spawned_by());
        let waiting = HashSet::<u64>::from_iter(spawned_by);
        self.has_deadlocked = self.jobs.iter().take(active).all(|job| waiting.contains(&job.id));
        self.has_deadlocked
    }
}

impl Scheduler {
    #[cold]
    pub(super) fn warn_of_deadlock(&self, location: &Location<'_>) {
        emit!(
            warn,
            executor = self.name(),
            mistake = "jobs_wait_for_own_queue",
            %location,
            "every active job waits for room in this scheduler's own queue, so none can go on; in a \
             job, use `try_spawn` or `try_spawn_unique`, or set `pending_limit(None)`"
        );
    }
}
