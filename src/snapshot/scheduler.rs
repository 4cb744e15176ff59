//! A scheduler's jobs at one moment.

use std::{fmt, panic::Location};

use super::table::{self, or_blank, shortened};
use crate::Key;

/// The state of a scheduler's jobs, from [`Scheduler::snapshot`](crate::Scheduler::snapshot).
///
/// Its table also has the 20 oldest jobs, each with its id, name, key, state and place of spawn.
/// Daemons are always old, so they come after all others.
#[derive(Clone, Debug)]
pub struct SchedulerSnapshot {
    pub(crate) name: String,
    pub(crate) limit: Option<usize>,
    pub(crate) active: usize,
    pub(crate) pending: usize,
    pub(crate) spawners: usize,
    pub(crate) shielded: usize,
    pub(crate) daemons: usize,
    pub(crate) jobs: Vec<JobSnapshot>,
}

impl SchedulerSnapshot {
    /// How many jobs hold a slot.
    pub fn active(&self) -> usize {
        self.active
    }

    /// How many jobs wait for a slot, or are not due yet.
    pub fn pending(&self) -> usize {
        self.pending
    }
}

/// One job.
#[derive(Clone, Debug)]
pub(crate) struct JobSnapshot {
    pub(crate) id: u64,
    pub(crate) name: Option<String>,
    pub(crate) key: Option<Key>,
    pub(crate) state: JobState,
    pub(crate) location: &'static Location<'static>,
}

/// The state of a job, as the table shows it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum JobState {
    /// The job's spawner waits for room in the queue.
    Spawning,
    /// The job is not due yet.
    Delayed,
    /// The job waits for a slot.
    Pending,
    /// The job holds a slot.
    Active,
    /// The job was started by `shield`, and runs outside the limit.
    Shielded,
    /// The job runs outside the limit until it is stopped.
    Daemon,
    /// The job was told to end, and has not ended yet.
    Closing,
}

impl fmt::Display for SchedulerSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = shortened(&self.name);
        let limit = self.limit.map(|limit| format!(" of {limit}"));
        write!(
            f,
            "scheduler {name}: {}{} active, {} pending",
            self.active,
            or_blank(limit),
            self.pending
        )?;
        let others =
            [(self.spawners, "spawning"), (self.shielded, "shielded"), (self.daemons, "daemon")];
        for (count, what) in others.into_iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        if self.jobs.is_empty() {
            return Ok(());
        }
        let row = |job: &JobSnapshot| {
            let name = or_blank(job.name.as_ref().map(shortened));
            let key = or_blank(job.key.as_ref().map(shortened));
            [job.id.to_string(), name, key, format!("{:?}", job.state), job.location.to_string()]
        };
        table::write(f, ["job", "name", "key", "state", "spawned at"], self.jobs.iter().map(row))
    }
}
