//! The workers that no task is using.
//!
//! Invariants:
//! 1. A task holds a slot and at most one process, which it puts back or kills before it frees the
//!    slot.
//! 2. A task starts a process only when none is here. So there are never more processes than slots.

use super::platform::{Start, Worker};
use crate::util::Mutex;

/// The idle workers of a pool. It holds `None` after shutdown.
pub(super) struct Idle(Mutex<Option<IdleWorkers>>);

#[derive(Default)]
struct IdleWorkers {
    /// The workers that can take a task, each with the number of tasks that it has run.
    ready: Vec<(Worker, u64)>,
    /// The workers whose task was dropped before they were ready, in the order of those drops.
    starting: Vec<Start>,
}

pub(super) enum Found {
    Ready(Worker, u64),
    Starting(Start),
}

impl Idle {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Some(IdleWorkers::default())))
    }

    /// Takes the worker that can probably run a task soonest.
    pub(super) fn take(&self) -> Option<Found> {
        let mut workers = self.0.lock();
        let IdleWorkers { ready, starting } = workers.as_mut()?;
        if let Some((worker, tasks_run)) = ready.pop() {
            return Some(Found::Ready(worker, tasks_run));
        }
        let index = starting.iter().position(Start::has_succeeded).unwrap_or(0);
        (index < starting.len()).then(|| Found::Starting(starting.remove(index)))
    }

    /// Keeps a worker for the next task. After shutdown it is dropped instead, which kills it.
    pub(super) fn put_back(&self, worker: Worker, tasks_run: u64) {
        if let Some(workers) = &mut *self.0.lock() {
            workers.ready.push((worker, tasks_run));
        }
    }

    /// Waits until `start` has succeeded or failed. If this is dropped first, the start stays here
    /// for the next task: otherwise a timeout shorter than a start would let no task ever run.
    pub(super) async fn wait_for(&self, start: Start) -> Start {
        let mut guard = KeepStartOnDrop { idle: self, start: None };
        guard.start.insert(start).wait().await;
        guard.start.take().expect("it was just put there")
    }

    /// Kills all idle workers, and any that are put back later.
    pub(super) fn close(&self) {
        let _killed = self.0.lock().take();
    }
}

/// Returns a starting worker to the idle ones if the task that waits for it is dropped.
struct KeepStartOnDrop<'a> {
    idle: &'a Idle,
    start: Option<Start>,
}

impl Drop for KeepStartOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(start) = self.start.take()
            && let Some(workers) = &mut *self.idle.0.lock()
        {
            workers.starting.push(start);
        }
    }
}
