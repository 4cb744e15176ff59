//! Jobs of which each key has at most one pending.

use std::{collections::HashMap, sync::Arc};

use super::record::{Acceptance, Record};
use crate::{Key, time::Moment, util::shrink_map};

/// Maps each key to its unique job, for as long as that has no slot, and to the time at which the
/// job is due if it was delayed.
#[derive(Default)]
pub(super) struct UniqueJobs(HashMap<Key, (Arc<Record>, Option<Moment>)>);

/// The result of [`UniqueJobs::merge`].
pub(super) enum Merge {
    /// The key has no pending job, so the new one has to be added.
    NoPendingJob,
    /// The pending job is due early enough as it is.
    Merged,
    /// This pending job was delayed for longer. The caller must add an entry for its new time.
    BroughtForward(Arc<Record>),
}

impl UniqueJobs {
    pub(super) fn add(&mut self, job: &Arc<Record>, due: Option<Moment>) {
        if let Some(key) = job.unique_key() {
            self.0.insert(key.clone(), (Arc::clone(job), due));
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, job: &Record) {
        // A job that was withdrawn may have been replaced here by a newer job of its key.
        let is_listed = |key: &&Key| self.0.get(key).is_some_and(|(listed, _)| listed.id == job.id);
        if let Some(key) = job.unique_key().filter(is_listed) {
            self.0.remove(key);
            shrink_map(&mut self.0);
        }
    }

    /// Merges `job`, which is due at `due`, into the pending job of its key, if there is one.
    pub(super) fn merge(&mut self, job: &Record, due: Moment) -> Merge {
        let Some((pending, its_due)) = job.unique_key().and_then(|key| self.0.get_mut(key)) else {
            return Merge::NoPendingJob;
        };
        let mut status = pending.status.lock();
        if status.acceptance == Acceptance::Withdrawn {
            return Merge::NoPendingJob;
        }
        // The new spawner relies on the pending job, so that must run even if its own `Spawn`
        // future is dropped.
        status.acceptance = Acceptance::Accepted;
        if !status.is_delayed() || *its_due <= Some(due) {
            return Merge::Merged;
        }
        *its_due = Some(due);
        status.listeners().brought_forward = Some(due);
        Merge::BroughtForward(Arc::clone(pending))
    }
}
