//! The jobs of one runtime that are not due yet. The task of `timer.rs` waits for them all.
//!
//! A job that is closed or brought forward leaves its entry behind. The task throws those away when
//! they come up, or when they outnumber the rest.

use std::{cmp::Ordering, collections::BinaryHeap, mem, sync::Arc, task::Waker};

use super::record::Record;
use crate::time::Moment;

#[derive(Default)]
pub(super) struct Delayed {
    entries: BinaryHeap<DelayedEntry>,
    job_count: usize,
    has_timer: bool,
    timer: Option<Waker>,
    /// What the task was last seen waiting for.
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
    /// The earliest is the greatest.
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

/// What a new delayed job needs done once the lock is released.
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

    /// For a job that has an entry for a later time.
    pub(super) fn push_again(&mut self, due: Moment, job: Arc<Record>) {
        self.entries.push(DelayedEntry { due, job });
    }

    pub(super) fn after_push(&mut self, due: Moment) -> Option<TimerAction> {
        if !mem::replace(&mut self.has_timer, true) {
            return Some(TimerAction::Spawn);
        }
        self.timer
            .take_if(|_| self.timer_due.is_some_and(|armed| due < armed))
            .map(TimerAction::Wake)
    }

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

    /// For a task that is dropped before it has ended.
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

    /// The time of the next entry, for the task to wait for. `None` ends the task.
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
