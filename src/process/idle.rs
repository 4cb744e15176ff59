//! The workers that no task is using.
//!
//! A task holds a slot, and at most one process, which it puts back or kills before it frees the
//! slot. It starts a process only when none is here. So there are never more processes than slots.

use super::platform::{Start, Worker};
use crate::util::Mutex;

/// `None` after shutdown.
pub(super) struct Idle(Mutex<Option<IdleWorkers>>);

#[derive(Default)]
struct IdleWorkers {
    /// Each with the number of tasks that it has run.
    ready: Vec<(Worker, u64)>,
    /// Those whose task left before they were ready, in the order of leaving.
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

    /// The one that can probably run a task soonest.
    pub(super) fn take(&self) -> Option<Found> {
        let mut workers = self.0.lock();
        let IdleWorkers { ready, starting } = workers.as_mut()?;
        if let Some((worker, tasks_run)) = ready.pop() {
            return Some(Found::Ready(worker, tasks_run));
        }
        let index = starting.iter().position(Start::has_succeeded).unwrap_or(0);
        (index < starting.len()).then(|| Found::Starting(starting.remove(index)))
    }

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

    /// Kills them all, and any that are put back later.
    pub(super) fn close(&self) {
        let _killed = self.0.lock().take();
    }
}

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
