//! The threads of a pool, and the queue that they share.
//!
//! Invariants:
//! 1. A thread sleeps only when the queue is empty.
//! 2. Every push finds a glancing thread, claims a sleeper or, below the maximum, starts a thread.
//!    So an unbounded pool has a thread on its way for each queued closure.

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use crate::{
    Fault, WorkerErrorKind,
    gate::has_room,
    lifecycle::{Lifecycle, Part},
    queue::{Key, Queue},
    unwind::{self, emit},
};

/// How long an idle thread stays, in real time.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// How often a thread that ran out of work yields before it sleeps. Waking it costs the submitter
/// more than a small closure does.
const GLANCES: u32 = 8;

pub(super) trait Runnable: Send + Sync {
    /// `in_doubt` is whether it may have been cancelled without knowing it yet.
    fn run(&self, in_doubt: bool);

    /// Ends it unrun.
    fn fail(&self, fault: Fault);
}

pub(super) struct Threads {
    pub(super) lifecycle: Arc<Lifecycle>,
    max: Option<usize>,
    state: Mutex<State>,
    work_or_stop: Condvar,
}

#[derive(Default)]
struct State {
    queue: Queue<Arc<dyn Runnable>>,
    threads: usize,
    ever_started: u64,
    unclaimed_sleepers: usize,
    claimed_sleepers: usize,
    /// Idle threads that are about to look at the queue again unprompted.
    glancing: usize,
    stopping: bool,
}

impl Threads {
    pub(super) fn new(lifecycle: Arc<Lifecycle>, max: Option<usize>) -> Arc<Self> {
        Arc::new(Self { lifecycle, max, state: Mutex::default(), work_or_stop: Condvar::new() })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn push(self: &Arc<Self>, runnable: Arc<dyn Runnable>) -> Key {
        let mut state = self.lock();
        let key = state.queue.push(runnable);
        if state.queue.len() <= state.glancing {
            return key;
        }
        if state.unclaimed_sleepers > 0 {
            state.unclaimed_sleepers -= 1;
            state.claimed_sleepers += 1;
            drop(state);
            self.work_or_stop.notify_one();
        } else if has_room(state.threads, self.max) {
            state.threads += 1;
            state.ever_started += 1;
            let number = state.ever_started;
            drop(state);
            self.start_thread(number);
        }
        key
    }

    /// Removes `runnable` if it is still queued under `key`.
    pub(super) fn withdraw(&self, key: Key, runnable: *const ()) {
        let mut state = self.lock();
        let queued = state.queue.get_mut(key).map(|queued| Arc::as_ptr(queued).cast());
        let _removed = (queued == Some(runnable)).then(|| state.queue.remove(key));
        drop(state);
    }

    fn start_thread(self: &Arc<Self>, number: u64) {
        let name = format!("{}-{number}", self.lifecycle.name().replace('\0', ""));
        let threads = Arc::clone(self);
        let Err(error) = thread::Builder::new().name(name).spawn(move || threads.work()) else {
            return;
        };
        let message = format!("could not start a thread for `{}`: {error}", self.lifecycle.name());
        emit!(error, message);
        let mut state = self.lock();
        state.threads -= 1;
        // A bounded pool makes do with the threads it has; an unbounded one must not queue.
        if state.threads == 0 || self.max.is_none() {
            let stranded: Vec<_> = std::iter::from_fn(|| state.queue.pop()).collect();
            drop(state);
            let fault = WorkerErrorKind::Start.fault(message, None);
            stranded.iter().for_each(|runnable| runnable.fail(fault.clone()));
        }
    }

    fn work(&self) {
        while let Some(runnable) = self.next() {
            unwind::contain("thread pool", move || runnable.run(self.lifecycle.is_cancelling()));
        }
    }

    fn glance<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        state.glancing += 1;
        drop(state);
        thread::yield_now();
        let mut state = self.lock();
        state.glancing -= 1;
        state
    }

    /// Waits for a closure. `None` retires the thread.
    fn next(&self) -> Option<Arc<dyn Runnable>> {
        let mut state = self.lock();
        let mut idle_too_long = false;
        let mut glances_left = GLANCES;
        loop {
            if let Some(runnable) = state.queue.pop() {
                return Some(runnable);
            }
            if glances_left > 0 && !state.stopping {
                glances_left -= 1;
                state = self.glance(state);
                continue;
            }
            if idle_too_long || state.stopping {
                state.threads -= 1;
                return None;
            }
            state.unclaimed_sleepers += 1;
            let unwanted = |state: &mut State| state.claimed_sleepers == 0 && !state.stopping;
            let woken = self.work_or_stop.wait_timeout_while(state, KEEP_ALIVE, unwanted);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
            if state.claimed_sleepers > 0 {
                state.claimed_sleepers -= 1;
            } else {
                state.unclaimed_sleepers -= 1;
                idle_too_long = true;
            }
        }
    }
}

impl Part for Threads {
    /// Threads leave as soon as the queue is empty.
    fn shut_down(&self) {
        self.lock().stopping = true;
        self.work_or_stop.notify_all();
    }
}
