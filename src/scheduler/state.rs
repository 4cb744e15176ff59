//! Where every job stands, and how jobs move up.
//!
//! Invariants:
//! 1. A job that is not closed is in the inbox or in one list, as its `place` says.
//! 2. No job is pending while a slot is free, and no spawner waits while there is a vacancy.
//! 3. A job that becomes active or shielded joins its lane's ready jobs, and one runner takes it.
//! 4. Locks are taken in this order: the scheduler's, the inbox's, a job's.

use std::{sync::Arc, task::Waker};

use tokio::runtime;

use super::{
    lane::Lane,
    record::{Life, Place, Record},
};
use crate::{
    Fault,
    admission::{EntryId, Line, has_room},
    util::sync::wake,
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
    pub(super) lanes: Vec<Lane>,
    /// Jobs that have left the lists but are still being dropped or reported.
    pub(super) settling: usize,
    pub(super) inbox_open_for: Option<runtime::Id>,
    pub(super) closed: bool,
    /// Whether somebody waits for the jobs to end.
    pub(super) watched: bool,
}

/// How a job asks to come in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Entrance {
    Wait,
    Try,
    Shield,
}

/// A move that was made under the lock, to be announced after it.
#[must_use]
pub(super) struct Moved {
    metered: Option<(Arc<Record>, Place)>,
    spawner: Option<Waker>,
}

impl Moved {
    #[inline]
    pub(super) fn announce(self) {
        if let Some((job, place)) = self.metered {
            job.count_move(place);
        }
        wake(self.spawner);
    }
}

impl State {
    fn list(&mut self, place: Place) -> &mut Line<Arc<Record>> {
        match place {
            Place::Waiting => &mut self.waiting,
            Place::Pending | Place::Active => &mut self.jobs,
            Place::Shielded => &mut self.shielded,
            Place::Arriving | Place::Closed => unreachable!("the job is in no list"),
        }
    }

    #[inline]
    pub(super) fn lane(&mut self, id: runtime::Id) -> Option<&mut Lane> {
        self.lanes.iter_mut().find(|lane| lane.id == id)
    }

    #[inline]
    pub(super) fn lane_of(&mut self, job: &Record) -> &mut Lane {
        self.lane(job.runtime).expect("a lane stays while it has jobs")
    }

    /// Makes sure that `runtime` has a lane. Gives the lanes that are no longer needed.
    #[inline]
    pub(super) fn open_lane(&mut self, runtime: &runtime::Handle) -> Vec<Lane> {
        if self.lane(runtime.id()).is_some() {
            return Vec::new();
        }
        let lists = [&self.waiting, &self.jobs, &self.shielded];
        let has_jobs = |id| lists.iter().flat_map(|list| list.iter()).any(|job| job.runtime == id);
        let unused =
            self.lanes.extract_if(.., |lane| lane.is_idle() && !has_jobs(lane.id)).collect();
        self.lanes.push(Lane::new(runtime));
        unused
    }

    fn vacancy(&self) -> Option<Place> {
        if self.jobs.has_free_slot() {
            Some(Place::Active)
        } else {
            has_room(self.jobs.waiting_count(), self.pending_limit).then_some(Place::Pending)
        }
    }

    pub(super) fn admit(&mut self, job: Arc<Record>, entrance: Entrance) -> Result<Moved, Fault> {
        let place = match entrance {
            _ if self.closed => return Err(Fault::Closed),
            Entrance::Wait => self.vacancy().unwrap_or(Place::Waiting),
            Entrance::Try => self.vacancy().ok_or(Fault::Rejected)?,
            Entrance::Shield => Place::Shielded,
        };
        Ok(self.put(job, place))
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
            || self.lanes.iter().any(|lane| lane.id == runtime && lane.has_runners_on_their_way())
    }

    /// A job from the inbox has no gauges to move and no spawner to wake.
    pub(super) fn admit_posted(&mut self, job: Arc<Record>) {
        let place = self.vacancy().expect("the inbox takes no more jobs than there are vacancies");
        let _nothing_to_announce = self.put(job, place);
    }

    fn put(&mut self, job: Arc<Record>, place: Place) -> Moved {
        let entry_id = self.list(place).next_id();
        let moved = note_move(&mut self.lanes, &job, place, entry_id);
        self.list(place).push(job);
        if place == Place::Active {
            self.jobs.start_next();
        }
        moved
    }

    /// Takes a job out for good. The caller holds a reference of its own, so nothing is dropped.
    pub(super) fn remove(&mut self, life: &mut Life) {
        self.list(life.place).remove(life.entry_id);
        life.place = Place::Closed;
    }

    /// Fills a free slot from the queue.
    pub(super) fn start_next(&mut self) -> Option<Moved> {
        let (entry_id, job) = (!self.closed).then(|| self.jobs.start_next())??;
        Some(note_move(&mut self.lanes, job, Place::Active, entry_id))
    }

    /// Fills a vacancy from the waiting spawners. The queue must have had its turn first.
    pub(super) fn admit_next(&mut self) -> Option<Moved> {
        let place = self.vacancy().filter(|_| !self.closed)?;
        let job = self.waiting.pop()?;
        Some(self.put(job, place))
    }

    /// Whether those who wait for the jobs to end should look again. One job may be left: theirs.
    pub(super) fn take_watchers(&mut self) -> bool {
        self.jobs.len() <= 1 && self.settling == 0 && std::mem::take(&mut self.watched)
    }
}

/// Tells a job its new place and, if it may run there, makes it ready.
fn note_move(lanes: &mut [Lane], job: &Arc<Record>, place: Place, entry_id: EntryId) -> Moved {
    let mut life = job.life.lock();
    (life.place, life.entry_id) = (place, entry_id);
    let spawner = if life.accepted { None } else { life.take_waiter() };
    drop(life);
    if place >= Place::Active {
        let lane = lanes.iter_mut().find(|lane| lane.id == job.runtime);
        lane.expect("a lane stays while it has jobs").ready.push_back(Arc::clone(job));
    }
    Moved { metered: job.is_metered().then(|| (Arc::clone(job), place)), spawner }
}
