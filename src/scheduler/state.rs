//! Where every job stands, and how jobs move up.
//!
//! Invariants:
//! 1. A job that is not closed is in the inbox or in one list, as its `place` says.
//! 2. No job is pending while a slot is free, and no spawner waits while there is a vacancy.
//! 3. A job that becomes active or shielded joins its run queue's ready jobs, and one runner takes it.
//! 4. Locks are taken in this order: the scheduler's, the inbox's, a job's.

use std::{sync::Arc, task::Waker};

use tokio::runtime;

use super::{
    record::{Record, Stage, Status},
    run_queue::RunQueue,
};
use crate::{
    Fault,
    admission::{EntryId, Line, has_room},
    util::wake,
};

#[derive(Default)]
pub(super) struct State {
    /// The active jobs and the pending ones, with the limit.
    pub(super) jobs: Line<Arc<Record>>,
    /// Those whose spawner waits for room.
    pub(super) waiting: Line<Arc<Record>>,
    pub(super) shielded: Line<Arc<Record>>,
    pub(super) pending_limit: Option<usize>,
    /// One for each runtime that jobs came from; nearly always just one.
    pub(super) run_queues: Vec<RunQueue>,
    /// Jobs that have left the lists but are still being dropped or reported.
    pub(super) settling: usize,
    pub(super) inbox_open_for: Option<runtime::Id>,
    pub(super) closed: bool,
    /// Whether somebody waits for the jobs to end.
    pub(super) watched: bool,
}

/// How a job asks to come in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SpawnMode {
    Wait,
    Try,
    Shield,
}

/// A move that was made under the lock, to be announced after it.
#[must_use]
pub(super) struct Transition {
    metered: Option<(Arc<Record>, Stage)>,
    spawner: Option<Waker>,
}

impl Transition {
    #[inline]
    pub(super) fn announce(self) {
        if let Some((job, stage)) = self.metered {
            job.count_move(stage);
        }
        wake(self.spawner);
    }
}

impl State {
    fn list(&mut self, stage: Stage) -> &mut Line<Arc<Record>> {
        match stage {
            Stage::Waiting => &mut self.waiting,
            Stage::Pending | Stage::Active => &mut self.jobs,
            Stage::Shielded => &mut self.shielded,
            Stage::Arriving | Stage::Closed => unreachable!("the job is in no list"),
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

    /// Makes sure that `runtime` has a run queue. Gives the run queues that are no longer needed.
    #[inline]
    pub(super) fn open_run_queue(&mut self, runtime: &runtime::Handle) -> Vec<RunQueue> {
        if self.run_queue(runtime.id()).is_some() {
            return Vec::new();
        }
        let lists = [&self.waiting, &self.jobs, &self.shielded];
        let has_jobs = |id| lists.iter().flat_map(|list| list.iter()).any(|job| job.runtime == id);
        let unused = self
            .run_queues
            .extract_if(.., |run_queue| run_queue.is_idle() && !has_jobs(run_queue.id))
            .collect();
        self.run_queues.push(RunQueue::new(runtime));
        unused
    }

    fn vacancy(&self) -> Option<Stage> {
        if self.jobs.has_slot_for(None) {
            Some(Stage::Active)
        } else {
            has_room(self.jobs.waiting_count(), self.pending_limit).then_some(Stage::Pending)
        }
    }

    pub(super) fn admit(&mut self, job: Arc<Record>, mode: SpawnMode) -> Result<Transition, Fault> {
        let stage = match mode {
            _ if self.closed => return Err(Fault::Closed),
            SpawnMode::Wait => self.vacancy().unwrap_or(Stage::Waiting),
            SpawnMode::Try => self.vacancy().ok_or(Fault::Rejected)?,
            SpawnMode::Shield => Stage::Shielded,
        };
        Ok(self.put(job, stage))
    }

    /// How many more jobs would be active or pending.
    pub(super) fn vacancies(&self) -> usize {
        let left = |limit: Option<usize>, used| limit.unwrap_or(usize::MAX).saturating_sub(used);
        left(self.jobs.limit, self.jobs.running_count())
            .saturating_add(left(self.pending_limit, self.jobs.waiting_count()))
    }

    /// Whether a new job from `runtime` would need no runner to be spawned for it.
    #[inline]
    pub(super) fn new_job_can_wait(&self, runtime: runtime::Id) -> bool {
        self.jobs.waiting_count() > 0
            || self
                .run_queues
                .iter()
                .any(|run_queue| run_queue.id == runtime && run_queue.has_runners_on_their_way())
    }

    /// A job from the inbox has no gauges to move and no spawner to wake.
    pub(super) fn admit_posted(&mut self, job: Arc<Record>) {
        let stage = self.vacancy().expect("the inbox takes no more jobs than there are vacancies");
        let _nothing_to_announce = self.put(job, stage);
    }

    fn put(&mut self, job: Arc<Record>, stage: Stage) -> Transition {
        let entry_id = self.list(stage).next_id();
        let transition = note_move(&mut self.run_queues, &job, stage, entry_id);
        self.list(stage).push(job, 0, None);
        if stage == Stage::Active {
            self.jobs.start_next();
        }
        transition
    }

    /// Takes a job out for good. The caller holds a reference of its own, so nothing is dropped.
    pub(super) fn remove(&mut self, status: &mut Status) {
        self.list(status.stage).remove(status.entry_id);
        status.stage = Stage::Closed;
    }

    /// Fills a free slot from the queue.
    pub(super) fn start_next(&mut self) -> Option<Transition> {
        let (entry_id, job) = (!self.closed).then(|| self.jobs.start_next())??;
        Some(note_move(&mut self.run_queues, job, Stage::Active, entry_id))
    }

    /// Fills a vacancy from the waiting spawners. The queue must have had its turn first.
    pub(super) fn admit_next(&mut self) -> Option<Transition> {
        let stage = self.vacancy().filter(|_| !self.closed)?;
        let job = self.waiting.pop()?;
        Some(self.put(job, stage))
    }

    /// Whether those who wait for the jobs to end should look again. One job may be left: theirs.
    pub(super) fn take_watchers(&mut self) -> bool {
        self.jobs.len() <= 1 && self.settling == 0 && std::mem::take(&mut self.watched)
    }
}

/// Tells a job its new place and, if it may run there, makes it ready.
fn note_move(
    run_queues: &mut [RunQueue],
    job: &Arc<Record>,
    stage: Stage,
    entry_id: EntryId,
) -> Transition {
    let mut status = job.status.lock();
    (status.stage, status.entry_id) = (stage, entry_id);
    let spawner = if status.accepted { None } else { status.take_waiter() };
    drop(status);
    if stage >= Stage::Active {
        let run_queue = run_queues.iter_mut().find(|run_queue| run_queue.id == job.runtime);
        run_queue.expect("a run queue stays while it has jobs").ready.push_back(Arc::clone(job));
    }
    Transition { metered: job.is_metered().then(|| (Arc::clone(job), stage)), spawner }
}
