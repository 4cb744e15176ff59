//! A scheduler's jobs at one moment.

use std::{fmt, panic::Location};

use super::table::{self, or_blank, shortened};

/// What [`Scheduler::snapshot`](crate::Scheduler::snapshot) gives.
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

    /// How many wait for one, or are not due yet.
    pub fn pending(&self) -> usize {
        self.pending
    }

    /// The 20 oldest jobs, oldest first. Daemons are always old, so they come after all others.
    pub fn oldest_jobs(&self) -> &[JobSnapshot] {
        &self.jobs
    }
}

/// One job.
#[derive(Clone, Debug)]
pub struct JobSnapshot {
    pub(crate) id: u64,
    pub(crate) name: Option<String>,
    pub(crate) state: JobState,
    pub(crate) location: &'static Location<'static>,
}

impl JobSnapshot {
    /// As [`JobRef::id`](crate::JobRef::id).
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The name given with [`JobBuilder::name`](crate::scheduler::JobBuilder::name).
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Where it stands.
    pub fn state(&self) -> JobState {
        self.state
    }

    /// Where it was spawned.
    pub fn location(&self) -> &'static Location<'static> {
        self.location
    }
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JobState {
    /// Its spawner waits for room in the queue.
    Spawning,
    /// It is not due yet.
    Delayed,
    /// It waits for a slot.
    Pending,
    /// It holds a slot.
    Active,
    /// It runs outside the limit, from `shield`.
    Shielded,
    /// It runs outside the limit, until it is stopped.
    Daemon,
    /// It was told to end, and has not yet.
    Closing,
}

impl fmt::Display for SchedulerSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, limit) = (shortened(&self.name), self.limit.map(|limit| format!(" of {limit}")));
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
            let name = or_blank(job.name().map(shortened));
            [job.id.to_string(), name, format!("{:?}", job.state), job.location.to_string()]
        };
        table::write(f, ["job", "name", "state", "spawned at"], self.jobs.iter().map(row))
    }
}
