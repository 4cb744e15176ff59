//! Where every job stands, and how jobs move up.
//!
//! Invariants:
//! 1. A job that is not closed is in exactly one list, the one that its `place` names.
//! 2. No job is pending while a slot is free, and no spawner waits while there is a vacancy.
//! 3. A job that is active and accepted has exactly one runner: whoever makes the second of those
//!    true provides it.
//! 4. The scheduler's lock is taken before a job's.

use std::{sync::Arc, task::Waker};

use super::record::{Life, Place, Record};
use crate::{Fault, gate::has_room, queue::Queue, sync::wake};

#[derive(Default)]
pub(super) struct State {
    pub(super) limit: Option<usize>,
    pub(super) pending_limit: Option<usize>,
    pub(super) closed: bool,
    pub(super) waiting: Queue<Arc<Record>>,
    pub(super) pending: Queue<Arc<Record>>,
    pub(super) active: Queue<Arc<Record>>,
    pub(super) shielded: Queue<Arc<Record>>,
    /// Jobs that have left the lists but are still being dropped or reported.
    pub(super) settling: usize,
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
    job: Arc<Record>,
    place: Place,
    spawner: Option<Waker>,
    needs_runner: bool,
}

impl Moved {
    /// Gives the job if it now needs a runner.
    pub(super) fn announce(self) -> Option<Arc<Record>> {
        self.job.count_move(self.place);
        wake(self.spawner);
        self.needs_runner.then_some(self.job)
    }
}

impl State {
    fn list(&mut self, place: Place) -> &mut Queue<Arc<Record>> {
        match place {
            Place::Waiting => &mut self.waiting,
            Place::Pending => &mut self.pending,
            Place::Active => &mut self.active,
            Place::Shielded => &mut self.shielded,
            Place::Closed => unreachable!("a closed job is in no list"),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.active.len() + self.pending.len()
    }

    fn vacancy(&self) -> Option<Place> {
        if has_room(self.active.len(), self.limit) {
            Some(Place::Active)
        } else {
            has_room(self.pending.len(), self.pending_limit).then_some(Place::Pending)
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

    fn put(&mut self, job: Arc<Record>, place: Place) -> Moved {
        let key = self.list(place).push(Arc::clone(&job));
        let mut life = job.life.lock();
        (life.place, life.key) = (place, key);
        let spawner = if life.accepted { None } else { life.waiter.take() };
        let needs_runner = life.is_running();
        drop(life);
        Moved { job, place, spawner, needs_runner }
    }

    /// Takes a job out for good. The caller holds a reference of its own, so nothing is dropped.
    pub(super) fn remove(&mut self, life: &mut Life) {
        self.list(life.place).remove(life.key);
        life.place = Place::Closed;
    }

    /// Fills one freed slot from the queue, and one vacancy from the waiting spawners.
    pub(super) fn advance(&mut self) -> [Option<Moved>; 2] {
        if self.closed {
            return [None, None];
        }
        let has_slot = has_room(self.active.len(), self.limit);
        let next = if has_slot { self.pending.pop() } else { None };
        let started = next.map(|job| self.put(job, Place::Active));
        // After a rise of the limit, the rest of the queue goes before any spawner.
        let vacancy =
            self.vacancy().filter(|place| *place == Place::Pending || self.pending.is_empty());
        let admitted = vacancy.and_then(|place| {
            let job = self.waiting.pop()?;
            Some(self.put(job, place))
        });
        [started, admitted]
    }

    /// Whether those who wait for the jobs to end should look again. One job may be left: theirs.
    pub(super) fn take_watchers(&mut self) -> bool {
        self.len() <= 1 && self.settling == 0 && std::mem::take(&mut self.watched)
    }
}
