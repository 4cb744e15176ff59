//! The jobs of one runtime that are not due yet. The timer task in `timer.rs` waits for them all.
//!
//! A heap cannot remove an entry from its middle, so a job that is closed or brought forward leaves
//! a stale entry behind. Stale entries are discarded when they reach the top of the heap, or when
//! they outnumber the live ones.
//!
//! Invariants, under the scheduler's lock:
//! 1. Each delayed job has exactly one live entry, and `job_count` counts those jobs.
//! 2. A runtime has at most one timer task. `has_timer` is set from the decision to spawn that task
//!    until the task finds no entry left or is dropped.

use std::{cmp::Ordering, collections::BinaryHeap, mem, sync::Arc, task::Waker};

use super::record::Record;
use crate::time::Moment;

#[derive(Default)]
pub(super) struct Delayed {
    entries: BinaryHeap<DelayedEntry>,
    job_count: usize,
    has_timer: bool,
    /// The timer task's waker. Whoever wakes the task takes it.
    timer: Option<Waker>,
    /// The time that the timer task is waiting for.
    timer_due: Option<Moment>,
}

struct DelayedEntry {
    due: Moment,
    job: Arc<Record>,
}

impl DelayedEntry {
    fn is_live(&self) -> bool {
        self.job.status.lock().is_delayed_until(self.due)
    }
}

impl Ord for DelayedEntry {
    /// Reverses the order, because `BinaryHeap` pops the greatest. The older job wins a tie.
    fn cmp(&self, other: &Self) -> Ordering {
        other.due.cmp(&self.due).then_with(|| other.job.id.cmp(&self.job.id))
    }
}

impl PartialOrd for DelayedEntry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for DelayedEntry {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for DelayedEntry {}

/// What has to be done to the timer task for a new entry, once the lock is released.
pub(super) enum TimerAction {
    Spawn,
    Wake(Waker),
}

/// The result of [`Delayed::pop_due`].
pub(super) enum Popped {
    Due(Arc<Record>),
    /// A stale entry was discarded. More entries may be due.
    Stale,
    NothingDue,
}

impl Delayed {
    pub(super) fn len(&self) -> usize {
        self.job_count
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.has_timer && self.job_count == 0
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.entries.iter().filter(|entry| entry.is_live()).map(|entry| &entry.job)
    }

    pub(super) fn push(&mut self, due: Moment, job: Arc<Record>) {
        self.entries.push(DelayedEntry { due, job });
        self.job_count += 1;
    }

    /// Adds an entry for a job that was brought forward, and so is counted already.
    pub(super) fn push_again(&mut self, due: Moment, job: Arc<Record>) {
        self.entries.push(DelayedEntry { due, job });
    }

    /// Returns what the timer task needs in order to see a new entry that is due at `due`.
    pub(super) fn after_push(&mut self, due: Moment) -> Option<TimerAction> {
        if !mem::replace(&mut self.has_timer, true) {
            return Some(TimerAction::Spawn);
        }
        self.timer
            .take_if(|_| self.timer_due.is_some_and(|armed| due < armed))
            .map(TimerAction::Wake)
    }

    /// Notes that a delayed job was closed. Returns the timer task's waker if the stale entries now
    /// outnumber the live ones, so that the task discards them, or ends if there are no others.
    pub(super) fn count_closed(&mut self) -> Option<Waker> {
        self.job_count -= 1;
        if self.is_mostly_stale() { self.timer.take() } else { None }
    }

    pub(super) fn has_job_due_by(&mut self, at: Moment) -> bool {
        while self.entries.peek().is_some_and(|entry| !entry.is_live()) {
            self.entries.pop();
        }
        self.entries.peek().is_some_and(|entry| entry.due <= at)
    }

    /// Takes out every delayed job, for a timer task that is dropped before it has ended.
    pub(super) fn take_all(&mut self) -> impl Iterator<Item = Arc<Record>> + use<> {
        self.has_timer = false;
        mem::take(&mut self.entries)
            .into_iter()
            .filter(DelayedEntry::is_live)
            .map(|entry| entry.job)
    }

    fn is_mostly_stale(&self) -> bool {
        self.entries.len() > 2 * self.job_count
    }

    /// Removes the earliest entry, if it is due at `now`.
    pub(super) fn pop_due(&mut self, now: Moment) -> Popped {
        if self.entries.peek().is_none_or(|entry| entry.due > now) {
            return Popped::NothingDue;
        }
        match self.entries.pop() {
            Some(entry) if entry.is_live() => {
                self.job_count -= 1;
                Popped::Due(entry.job)
            }
            _ => Popped::Stale,
        }
    }

    /// Tidies the heap, and returns the time that the timer task should wait for. `None` ends the
    /// task.
    ///
    /// `waker` is swapped with the stored one, which the caller drops after releasing the lock.
    pub(super) fn next_due(&mut self, waker: &mut Option<Waker>) -> Option<Moment> {
        if self.is_mostly_stale() {
            self.entries.retain(DelayedEntry::is_live);
        }
        if self.entries.capacity() > 4 * self.entries.len() {
            self.entries.shrink_to(2 * self.entries.len());
        }
        mem::swap(&mut self.timer, waker);
        self.timer_due = self.entries.peek().map(|entry| entry.due);
        if self.timer_due.is_none() {
            self.has_timer = false;
            self.timer = None;
        }
        self.timer_due
    }
}
