//! Reads a scheduler for a snapshot.

use super::{
    Scheduler,
    record::{JobStage, Record},
};
use crate::{
    admission::EntryId,
    snapshot::{JobSnapshot, JobState, SchedulerSnapshot, keep_best},
};

const MAX_JOBS: usize = 20;

impl Scheduler {
    /// The counts and the oldest jobs, with where each was spawned. See [`snapshot`](crate::snapshot).
    ///
    /// It looks at every job, and no job can start or end meanwhile.
    pub fn snapshot(&self) -> SchedulerSnapshot {
        let state = self.lock();
        let mut oldest = Vec::new();
        let others = state.jobs().chain(state.shielded.iter()).map(|job| (false, job));
        for job in others.chain(state.daemons.iter().map(|job| (true, job))) {
            keep_best(&mut oldest, MAX_JOBS, job, |(is_daemon, job)| (*is_daemon, job.id));
        }
        SchedulerSnapshot {
            name: self.name().to_owned(),
            limit: state.jobs.limit,
            active: state.jobs.running_count(),
            pending: state.pending_count(),
            spawners: state.spawners.len(),
            shielded: state.shielded.len(),
            daemons: state.daemons.len(),
            jobs: oldest.into_iter().map(|(_, job)| describe(job)).collect(),
        }
    }
}

fn describe(job: &Record) -> JobSnapshot {
    let mut status = job.status.lock();
    let is_closing = status.closing().is_some();
    let state = match status.stage {
        _ if is_closing => JobState::Closing,
        JobStage::Closed => JobState::Closing,
        JobStage::Arriving | JobStage::Waiting => JobState::Spawning,
        JobStage::Pending if status.entry_id == EntryId::NONE => JobState::Delayed,
        JobStage::Pending => JobState::Pending,
        JobStage::Active => JobState::Active,
        JobStage::Shielded => JobState::Shielded,
        JobStage::Daemon => JobState::Daemon,
    };
    let name = job.name().map(str::to_owned);
    let key = job.key().cloned();
    JobSnapshot { id: job.id, name, key, state, location: job.location }
}
