//! The state under the scheduler's lock: where every job is, and how jobs move towards a slot.
//!
//! Invariants:
//! 1. A job that is not closed is in the inbox or in one wait queue, as its `stage` says. Only one
//!    that is not due yet is in its run queue's `delayed` instead, and has no `entry_id`.
//! 2. A job whose spawner waits for room is kept like any pending one, and is in `spawners` too. It
//!    does not count as pending, but it can get a slot that no pending job can use.
//! 3. While the scheduler is open, no job that is due waits for a slot that it could have, and no
//!    spawner waits while there is room.
//! 4. A job that may run joins its run queue's ready jobs, and one runner takes it.
//! 5. A job with a key counts in `pending_per_key`, and a unique one is in `unique`, for as long as
//!    it has no slot.
//! 6. Locks are taken in this order: the scheduler's, the inbox's, a job's.

use std::{collections::HashSet, sync::Arc, task::Waker};

use tokio::runtime;

use super::{
    drain::DrainState,
    record::{CurrentJob, JobStage, JobStatus, Record},
    run_queue::RunQueue,
    unique::UniqueJobs,
};
use crate::{
    Fault, Key,
    admission::{EntryId, WaitQueue, WaitingPerKey, has_room},
    time::Moment,
    util::{Scoped, wake},
};

#[derive(Default)]
pub(super) struct SchedulerState {
    /// The active jobs and the pending ones, with the limit.
    pub(super) jobs: WaitQueue<Arc<Record>>,
    /// The jobs whose spawners wait for room in the queue.
    pub(super) spawners: WaitQueue<Arc<Record>>,
    pub(super) shielded: WaitQueue<Arc<Record>>,
    pub(super) daemons: WaitQueue<Arc<Record>>,
    /// How many of the daemons stop last, and whether they have been told to.
    pub(super) last_daemon_count: usize,
    pub(super) has_stopped_last_daemons: bool,
    /// Whether there is a limit per key or a priority has been used. A new job may then overtake
    /// pending ones, so it cannot go through the inbox.
    pub(super) is_ranked: bool,
    /// The number of `wait_and_close` futures that exist.
    pub(super) graceful_closes: usize,
    pub(super) pending_limit: Option<usize>,
    /// The count of each key's jobs that have no slot. It is `None` unless that count has a limit.
    pub(super) pending_per_key: Option<Box<WaitingPerKey>>,
    pub(super) unique: UniqueJobs,
    /// A run queue for each runtime that jobs came from. There is nearly always just one.
    pub(super) run_queues: Vec<RunQueue>,
    /// The number of jobs that have left the queues but are still being dropped or reported.
    pub(super) retiring: usize,
    /// The runtime for which the inbox is open. This copy saves locking an inbox that is shut.
    pub(super) inbox_open_for: Option<runtime::Id>,
    pub(super) phase: Phase,
    pub(super) drain: Option<DrainState>,
    /// Whether a watcher, such as the future of `idle`, waits to be notified.
    pub(super) watched: bool,
    /// Whether `deadlock.rs` has warned.
    pub(super) has_deadlocked: bool,
}

/// How far a scheduler has got with closing. It only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Open,
    /// No pending job starts, and of new jobs only shielded ones are accepted, which are part of the work
    /// of an active one.
    Draining,
    /// New jobs are refused and no pending job starts, but the jobs have not been closed yet.
    Refusing,
    /// Closing has begun for every job that was left.
    Cancelling,
}

/// What became of a new job that was not refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admitted {
    Added,
    /// A pending unique job of the same key will run in its place.
    Merged,
}

/// How a job was spawned, which decides where it goes and what happens if the queue is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SpawnMode {
    /// The spawner waits for room in the queue.
    Wait,
    /// As `Wait`, unless the job's key has a unique job pending.
    Unique,
    /// The job is refused if the queue is full.
    Try,
    /// As `Try`, unless the job's key has a unique job pending.
    TryUnique,
    Shield,
    Daemon,
}

impl SpawnMode {
    pub(super) fn is_unique(self) -> bool {
        matches!(self, Self::Unique | Self::TryUnique)
    }
}

/// A change of stage that was made under the lock. Announcing it moves gauges and wakes the
/// spawner, which may run the user's code, so that is done after the lock is released.
#[must_use]
pub(super) struct Transition {
    metered: Option<(Arc<Record>, JobStage)>,
    spawner: Option<Waker>,
}

impl Transition {
    pub(super) fn wakes_spawner(&self) -> bool {
        self.spawner.is_some()
    }

    #[inline]
    pub(super) fn announce(self) {
        if let Some((job, stage)) = self.metered {
            job.count_move(stage);
        }
        wake(self.spawner);
    }
}

impl SchedulerState {
    /// Whether new jobs are refused.
    pub(super) fn is_closed(&self) -> bool {
        self.phase != Phase::Open
    }

    pub(super) fn refuse_new_jobs(&mut self) {
        self.phase = self.phase.max(Phase::Refusing);
    }

    fn queue_for(&mut self, stage: JobStage) -> &mut WaitQueue<Arc<Record>> {
        match stage {
            JobStage::Waiting | JobStage::Pending | JobStage::Active => &mut self.jobs,
            JobStage::Shielded => &mut self.shielded,
            JobStage::Daemon => &mut self.daemons,
            JobStage::Arriving | JobStage::Closed => unreachable!("the job is in no queue"),
        }
    }

    #[inline]
    pub(super) fn run_queue(&mut self, id: runtime::Id) -> Option<&mut RunQueue> {
        self.run_queues.iter_mut().find(|run_queue| run_queue.id == id)
    }

    #[inline]
    pub(super) fn run_queue_of(&mut self, job: &Record) -> &mut RunQueue {
        self.run_queue(job.runtime).expect("a run queue stays while it has jobs")
    }

    /// Makes sure that `runtime` has a run queue. When it adds one, it also removes those that no
    /// job uses, and returns them to be dropped outside the lock.
    #[inline]
    pub(super) fn open_run_queue(&mut self, runtime: &runtime::Handle) -> Vec<RunQueue> {
        if self.run_queue(runtime.id()).is_some() {
            return Vec::new();
        }
        let idle = self.run_queues.iter().filter(|run_queue| run_queue.is_idle());
        let mut without_jobs: HashSet<_> = idle.map(|run_queue| run_queue.id).collect();
        let mut jobs =
            [&self.jobs, &self.shielded, &self.daemons].into_iter().flat_map(WaitQueue::iter);
        while !without_jobs.is_empty()
            && let Some(job) = jobs.next()
        {
            without_jobs.remove(&job.runtime);
        }
        let unused =
            self.run_queues.extract_if(.., |queue| without_jobs.contains(&queue.id)).collect();
        self.run_queues.push(RunQueue::new(runtime));
        unused
    }

    /// Counts the jobs that wait for a slot, including delayed ones and those whose spawners wait.
    pub(super) fn without_slot_count(&self) -> usize {
        self.jobs.waiting_count()
            + self.run_queues.iter().map(|queue| queue.delayed.len()).sum::<usize>()
    }

    pub(super) fn pending_count(&self) -> usize {
        self.without_slot_count() - self.spawners.len()
    }

    /// Counts the active and pending jobs.
    pub(super) fn len(&self) -> usize {
        self.jobs.running_count() + self.pending_count()
    }

    /// The active jobs, in order of start, and then those with no slot.
    pub(super) fn jobs(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.jobs.iter().chain(self.run_queues.iter().flat_map(|queue| queue.delayed.jobs()))
    }

    /// Puts a new job in the stage that its mode and the limits allow, or refuses it.
    pub(super) fn admit(
        &mut self,
        job: Arc<Record>,
        mode: SpawnMode,
        due: Option<Moment>,
    ) -> Result<Transition, Fault> {
        let (priority, key) = job.rank();
        self.is_ranked |= priority != 0;
        let stage = match mode {
            SpawnMode::Shield if self.phase <= Phase::Draining => JobStage::Shielded,
            SpawnMode::Shield => return Err(Fault::Closed),
            _ if self.is_closed() => return Err(Fault::Closed),
            SpawnMode::Daemon => JobStage::Daemon,
            _ if due.is_none() && self.jobs.has_slot_for(key.as_ref()) => JobStage::Active,
            // Even a spawner that may wait is refused, since it may have jobs for other keys too.
            _ if self.is_full_for(&job) => return Err(Fault::Rejected),
            _ if has_room(self.pending_count(), self.pending_limit) => JobStage::Pending,
            SpawnMode::Try | SpawnMode::TryUnique => return Err(Fault::Rejected),
            SpawnMode::Wait | SpawnMode::Unique => {
                let mut status = job.status.lock();
                let listeners = status.listeners();
                listeners.spawner_id = Some(self.spawners.push(Arc::clone(&job), priority, None));
                listeners.spawned_by = CurrentJob::get();
                JobStage::Waiting
            }
        };
        if stage < JobStage::Active {
            count_for_key(&mut self.pending_per_key, &job, WaitingPerKey::add);
            self.unique.add(&job, due);
        } else if stage == JobStage::Daemon {
            self.last_daemon_count += usize::from(job.stops_last());
        }
        let entry_id = if due.is_some() { EntryId::NONE } else { self.queue_for(stage).next_id() };
        let transition =
            set_stage(&mut self.run_queues, &mut self.spawners, &job, stage, Some(entry_id));
        match due {
            Some(due) => self.run_queue_of(&job).delayed.push(due, job),
            None => _ = self.queue_for(stage).push(job, priority, key),
        }
        // Every entry begins as a waiting one. By invariant 3, no other can use the free slot, so
        // it goes to this job.
        if stage == JobStage::Active {
            self.jobs.start_next();
        }
        Ok(transition)
    }

    fn is_full_for(&self, job: &Record) -> bool {
        self.pending_per_key
            .as_ref()
            .is_some_and(|pending| job.key().is_some_and(|key| !pending.has_room_for(key)))
    }

    /// Moves a delayed job to the wait queue. The caller must fill free slots afterwards.
    pub(super) fn make_due(&mut self, job: Arc<Record>) {
        job.status.lock().entry_id = self.jobs.next_id();
        let (priority, key) = job.rank();
        let priority = self.unique.priority_of(&job).unwrap_or(priority);
        self.jobs.push(job, priority, key);
    }

    /// Moves a job that has no slot to another priority. A delayed one gets it when it is due.
    pub(super) fn set_priority(&mut self, job: &Record, priority: i32) {
        self.is_ranked = true;
        let status = job.status.lock();
        if let Some(id) = status.spawner_id() {
            self.spawners.set_priority(id, priority);
        }
        if !status.is_delayed() {
            self.jobs.set_priority(status.entry_id, priority);
        }
    }

    /// Returns how many more plain jobs could be active or pending.
    pub(super) fn vacancies(&self) -> usize {
        let left = |limit: Option<usize>, used| limit.unwrap_or(usize::MAX).saturating_sub(used);
        left(self.jobs.limit, self.jobs.running_count())
            .saturating_add(left(self.pending_limit, self.pending_count()))
    }

    /// Whether a new job from `runtime` would start no later if it waited in the inbox.
    #[inline]
    pub(super) fn new_job_can_wait(&self, runtime: runtime::Id) -> bool {
        let has_runners =
            |queue: &RunQueue| queue.id == runtime && queue.has_runners_on_their_way();
        !self.is_ranked
            && (self.jobs.waiting_count() > 0 || self.run_queues.iter().any(has_runners))
    }

    /// Admits a job from the inbox. Such a job has no gauges to move and no spawner to wake.
    pub(super) fn admit_from_inbox(&mut self, job: Arc<Record>) {
        let _nothing_to_announce = self
            .admit(job, SpawnMode::Try, None)
            .expect("the inbox takes no more jobs than there are vacancies");
    }

    /// Takes a job out for good, and marks it as closed. The caller holds a reference of its own,
    /// so nothing is dropped under the lock.
    ///
    /// Returns the timer task's waker if that task has stale entries to discard.
    pub(super) fn remove(&mut self, job: &Record, status: &mut JobStatus) -> Option<Waker> {
        if let Some(id) = status.take_spawner_id() {
            self.spawners.remove(id);
        }
        let stage = std::mem::replace(&mut status.stage, JobStage::Closed);
        if stage < JobStage::Active {
            count_for_key(&mut self.pending_per_key, job, WaitingPerKey::remove);
            self.unique.remove(job);
        } else if stage == JobStage::Daemon {
            self.last_daemon_count -= usize::from(job.stops_last());
        }
        if status.is_delayed() {
            return self.run_queue_of(job).delayed.count_closed();
        }
        self.queue_for(stage).remove(status.entry_id);
        None
    }

    /// Gives a free slot to the next job in the wait queue.
    pub(super) fn start_next(&mut self) -> Option<Transition> {
        if self.is_closed() {
            return None;
        }
        let (_, job) = self.jobs.start_next()?;
        count_for_key(&mut self.pending_per_key, job, WaitingPerKey::remove);
        self.unique.remove(job);
        Some(set_stage(&mut self.run_queues, &mut self.spawners, job, JobStage::Active, None))
    }

    /// Gives room in the queue to a waiting spawner. Free slots must have been filled first.
    pub(super) fn admit_next(&mut self) -> Option<Transition> {
        let may_admit = !self.spawners.is_empty()
            && !self.is_closed()
            && has_room(self.pending_count(), self.pending_limit);
        if !may_admit {
            return None;
        }
        let job = self.spawners.pop()?;
        job.status.lock().take_spawner_id();
        Some(set_stage(&mut self.run_queues, &mut self.spawners, &job, JobStage::Pending, None))
    }

    /// Fills every free slot, and then all the room in the queue.
    pub(super) fn fill_up(&mut self) -> Vec<Transition> {
        std::iter::from_fn(|| self.start_next().or_else(|| self.admit_next())).collect()
    }

    /// Returns whether the watchers should be notified, and if so clears `watched`.
    ///
    /// They are notified when one job is left, and not only at none, because that job may be the
    /// watcher itself.
    pub(super) fn take_watchers(&mut self) -> bool {
        self.watched
            && self.retiring == 0
            // `wait_and_close` may not have to wait for delayed jobs.
            && (self.len() <= 1 || (self.graceful_closes > 0 && self.jobs.len() <= 1))
            && std::mem::take(&mut self.watched)
    }
}

fn count_for_key(
    pending: &mut Option<Box<WaitingPerKey>>,
    job: &Record,
    count: impl FnOnce(&mut WaitingPerKey, &Key),
) {
    if let Some(pending) = pending
        && let Some(key) = job.key()
    {
        count(pending, key);
    }
}

/// Sets a job's stage and, if it may run in that stage, adds it to the ready jobs.
///
/// This is not a method, because `job` may be borrowed from the state's wait queue.
fn set_stage(
    run_queues: &mut [RunQueue],
    spawners: &mut WaitQueue<Arc<Record>>,
    job: &Arc<Record>,
    stage: JobStage,
    entry_id: Option<EntryId>,
) -> Transition {
    let mut status = job.status.lock();
    let spawner = if status.stage == JobStage::Waiting { status.take_waiter() } else { None };
    status.stage = stage;
    status.entry_id = entry_id.unwrap_or(status.entry_id);
    if stage >= JobStage::Active {
        if let Some(id) = status.take_spawner_id() {
            spawners.remove(id);
        }
        let run_queue = run_queues.iter_mut().find(|run_queue| run_queue.id == job.runtime);
        run_queue.expect("a run queue stays while it has jobs").ready.push_back(Arc::clone(job));
    }
    Transition { metered: job.is_metered().then(|| (Arc::clone(job), stage)), spawner }
}
