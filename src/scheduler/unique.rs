//! Jobs of which each key has at most one pending.

use std::{collections::HashMap, sync::Arc};

use super::record::{Acceptance, Record};
use crate::{Key, time::Moment, util::shrink_map};

/// Maps each key to its unique job, for as long as that has no slot.
#[derive(Default)]
pub(super) struct UniqueJobs(HashMap<Key, UniqueJob>);

/// A pending job, with what its duplicates have made of it.
struct UniqueJob {
    job: Arc<Record>,
    /// `None` unless it was delayed.
    due: Option<Moment>,
    priority: i32,
}

/// The pending job that a new one was merged into, and what the caller has to do to it.
pub(super) struct Merged {
    pub(super) pending: Arc<Record>,
    /// It was delayed for longer, and needs an entry for its new time.
    pub(super) is_brought_forward: bool,
    /// It had a lower priority, and has to move in the queues that it is in.
    pub(super) is_raised: bool,
}

impl UniqueJobs {
    pub(super) fn add(&mut self, job: &Arc<Record>, due: Option<Moment>) {
        if let Some(key) = job.unique_key() {
            let (priority, _) = job.rank();
            self.0.insert(key.clone(), UniqueJob { job: Arc::clone(job), due, priority });
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, job: &Record) {
        // A job that was withdrawn may have been replaced here by a newer job of its key.
        let is_listed = |key: &&Key| self.0.get(key).is_some_and(|listed| listed.job.id == job.id);
        if let Some(key) = job.unique_key().filter(is_listed) {
            self.0.remove(key);
            shrink_map(&mut self.0);
        }
    }

    /// Returns the priority that duplicates have given to `job`, if it is a pending unique job.
    pub(super) fn priority_of(&self, job: &Record) -> Option<i32> {
        let listed = self.0.get(job.unique_key()?)?;
        (listed.job.id == job.id).then_some(listed.priority)
    }

    /// Merges `job`, which is due at `due`, into the pending job of its key, if there is one.
    pub(super) fn merge(&mut self, job: &Record, due: Moment) -> Option<Merged> {
        let listed = self.0.get_mut(job.unique_key()?)?;
        let mut status = listed.job.status.lock();
        if status.acceptance == Acceptance::Withdrawn {
            return None;
        }
        // The new spawner relies on the pending job, so that must run even if its own `Spawn`
        // future is dropped.
        status.acceptance = Acceptance::Accepted;
        let is_brought_forward = status.is_delayed() && listed.due > Some(due);
        if is_brought_forward {
            listed.due = Some(due);
            status.listeners().brought_forward = Some(due);
        }
        let (priority, _) = job.rank();
        let is_raised = priority > listed.priority;
        listed.priority = listed.priority.max(priority);
        Some(Merged { pending: Arc::clone(&listed.job), is_brought_forward, is_raised })
    }
}
