//! Reads a scheduler for a snapshot.

use super::{
    Scheduler,
    record::{Record, Stage},
};
use crate::{
    admission::EntryId,
    snapshot::{JobSnapshot, JobState, SchedulerSnapshot, keep_best},
};

const MOST_JOBS: usize = 20;

impl Scheduler {
    /// The counts and the oldest jobs, with where each was spawned. See [`snapshot`](crate::snapshot).
    ///
    /// It looks at every job, and no job can start or end meanwhile.
    pub fn snapshot(&self) -> SchedulerSnapshot {
        let (state, mut oldest) = (self.lock(), Vec::new());
        let others = state.jobs().chain(state.shielded.iter()).map(|job| (false, job));
        for job in others.chain(state.daemons.iter().map(|job| (true, job))) {
            keep_best(&mut oldest, MOST_JOBS, job, |(is_daemon, job)| (*is_daemon, job.id));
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
        Stage::Closed => JobState::Closing,
        Stage::Arriving | Stage::Waiting => JobState::Spawning,
        Stage::Pending if status.entry_id == EntryId::NONE => JobState::Delayed,
        Stage::Pending => JobState::Pending,
        Stage::Active => JobState::Active,
        Stage::Shielded => JobState::Shielded,
        Stage::Daemon => JobState::Daemon,
    };
    let (name, (_, key)) = (job.name().map(str::to_owned), job.rank());
    JobSnapshot { id: job.id, name, key, state, location: job.location }
}
