//! The threads of a pool, and the queue that they share.
//!
//! Invariants:
//! 1. A thread goes to sleep only when the queue is empty.
//! 2. Every push finds a spinning thread, claims a sleeping one or, below the maximum, starts a new
//!    one. So an unbounded pool has a thread on its way for each queued closure.
//! 3. Shutdown joins every thread, since a thread ends only after the destructors of its
//!    thread-locals have run. A thread that retires earlier joins the one that retired before it,
//!    so only the last one's handle has to be kept.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc},
    thread::{self, JoinHandle, ThreadId},
    time::Duration,
};

use super::state::Local;
use crate::{
    Fault, WorkerErrorKind,
    admission::{EntryId, WaitQueue, has_room},
    call::{Lifecycle, OnShutdown},
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::{emit, runtime, unwind},
};

/// How long an idle thread stays, in real time.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// How often a thread that ran out of work yields before it sleeps. Waking a sleeping thread costs
/// the submitter more than running a small closure does.
const SPINS: u32 = 8;

/// A queued closure, for threads whose own data is `L`.
pub(super) trait Runnable<L>: Send + Sync {
    /// Runs the closure. `may_be_cancelled` says that the executor is cancelling its calls, so this
    /// one may have been cancelled without knowing it yet.
    fn run(&self, local: &mut L, may_be_cancelled: bool);

    /// Ends the call with `fault`, without running the closure.
    fn fail(&self, fault: Fault);
}

pub(super) struct Threads<L> {
    pub(super) lifecycle: Arc<Lifecycle>,
    max: Option<usize>,
    make_local: Box<dyn Fn() -> L + Send + Sync>,
    state: Mutex<PoolState<L>>,
    work_or_stop: Condvar,
}

struct PoolState<L> {
    queue: WaitQueue<(Arc<dyn Runnable<L>>, Moment)>,
    /// The number of threads that are running a closure.
    busy: usize,
    threads: HashMap<ThreadId, JoinHandle<()>>,
    last_retired: Option<JoinHandle<()>>,
    /// Numbers the threads' names.
    ever_started: u64,
    /// The sleeping threads that no push has asked to wake.
    unclaimed_sleepers: usize,
    /// The wake-ups that pushes have sent and no thread has taken yet. Counting them keeps two
    /// pushes from relying on the same sleeper, and tells a real wake-up from a spurious one.
    claimed_sleepers: usize,
    /// The idle threads that will check the queue again without being woken.
    spinning: usize,
    stopping: bool,
}

impl<L> Threads<L> {
    fn lock(&self) -> MutexGuard<'_, PoolState<L>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Removes `runnable` if it is still queued under `entry_id`. The address is compared too,
    /// because the id is reused once a thread has taken the closure.
    pub(super) fn withdraw(&self, entry_id: EntryId, runnable: *const ()) {
        let mut state = self.lock();
        let queued = state.queue.get_mut(entry_id).map(|(queued, _)| Arc::as_ptr(queued).cast());
        let _removed = (queued == Some(runnable)).then(|| state.queue.remove(entry_id));
        drop(state);
    }
}

impl<L: Local> Threads<L> {
    pub(super) fn new(
        lifecycle: Arc<Lifecycle>,
        max: Option<usize>,
        make_local: impl Fn() -> L + Send + Sync + 'static,
    ) -> Arc<Self> {
        let state = Mutex::new(PoolState {
            queue: WaitQueue::default(),
            busy: 0,
            threads: HashMap::new(),
            last_retired: None,
            ever_started: 0,
            unclaimed_sleepers: 0,
            claimed_sleepers: 0,
            spinning: 0,
            stopping: false,
        });
        Arc::new(Self {
            lifecycle,
            max,
            make_local: Box::new(make_local),
            state,
            work_or_stop: Condvar::new(),
        })
    }

    pub(super) fn push(self: &Arc<Self>, runnable: Arc<dyn Runnable<L>>, priority: i32) -> EntryId {
        let now = Moment::now();
        let mut state = self.lock();
        let entry_id = state.queue.push((runnable, now), priority, None);
        if state.queue.len() <= state.spinning {
            return entry_id;
        }
        if state.unclaimed_sleepers > 0 {
            state.unclaimed_sleepers -= 1;
            state.claimed_sleepers += 1;
            drop(state);
            self.work_or_stop.notify_one();
        } else if has_room(state.threads.len(), self.max) {
            self.start_thread(state);
        }
        entry_id
    }

    fn start_thread(self: &Arc<Self>, mut state: MutexGuard<'_, PoolState<L>>) {
        state.ever_started += 1;
        let name = format!("{}-{}", self.lifecycle.name().replace('\0', ""), state.ever_started);
        let threads = Arc::clone(self);
        let error = match thread::Builder::new().name(name).spawn(move || threads.work()) {
            Ok(thread) => {
                state.threads.insert(thread.thread().id(), thread);
                return;
            }
            Err(error) => error,
        };
        // A bounded pool makes do with the threads that it has, if any. An unbounded one must not
        // leave a closure waiting (invariant 2).
        let must_fail_queue = state.threads.is_empty() || self.max.is_none();
        let mut stranded = Vec::new();
        if must_fail_queue {
            stranded.extend(std::iter::from_fn(|| state.queue.pop()));
        }
        drop(state);
        let message = format!("could not start a thread for `{}`: {error}", self.lifecycle.name());
        emit!(error, message);
        let fault = WorkerErrorKind::Start.fault(message, None);
        for (runnable, _) in &stranded {
            runnable.fail(fault.clone());
        }
    }

    /// The main loop of a thread.
    fn work(&self) {
        let mut local = (self.make_local)();
        let mut was_busy = false;
        while let Some(runnable) = self.next(mem::replace(&mut was_busy, true)) {
            let local = &mut local;
            unwind::contain("thread pool", move || {
                runnable.run(local, self.lifecycle.is_cancelling())
            });
        }
        local.clear();
    }

    /// Yields the thread once, with the lock released.
    fn spin<'a>(&'a self, mut state: MutexGuard<'a, PoolState<L>>) -> MutexGuard<'a, PoolState<L>> {
        state.spinning += 1;
        drop(state);
        thread::yield_now();
        let mut state = self.lock();
        state.spinning -= 1;
        state
    }

    /// Waits for the next closure. Returns `None` if the thread has to exit.
    fn next(&self, was_busy: bool) -> Option<Arc<dyn Runnable<L>>> {
        let mut state = self.lock();
        state.busy -= usize::from(was_busy);
        let mut idle_too_long = false;
        let mut spins_left = SPINS;
        loop {
            if let Some((runnable, _)) = state.queue.pop() {
                state.busy += 1;
                return Some(runnable);
            }
            if spins_left > 0 && !state.stopping {
                spins_left -= 1;
                state = self.spin(state);
                continue;
            }
            if idle_too_long || state.stopping {
                let own = state.threads.remove(&thread::current().id());
                let earlier = mem::replace(&mut state.last_retired, own);
                drop(state);
                // Invariant 3.
                if let Some(earlier) = earlier {
                    let _ = earlier.join();
                }
                return None;
            }
            state.unclaimed_sleepers += 1;
            let keeps_sleeping =
                |state: &mut PoolState<L>| state.claimed_sleepers == 0 && !state.stopping;
            let woken = self.work_or_stop.wait_timeout_while(state, KEEP_ALIVE, keeps_sleeping);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
            if state.claimed_sleepers > 0 {
                state.claimed_sleepers -= 1;
            } else {
                state.unclaimed_sleepers -= 1;
                idle_too_long = L::RETIRES;
            }
        }
    }
}

impl<L> Inspect for Threads<L> {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let state = self.lock();
        state.queue.inspect_waiting(layer, |(_, since)| *since);
        layer.limit = self.max;
        layer.running = Some(state.busy);
    }
}

impl<L> OnShutdown for Threads<L> {
    /// Tells the threads to exit as soon as the queue is empty, and keeps the shutdown waiting
    /// until they have.
    fn shut_down(&self) {
        let mut state = self.lock();
        state.stopping = true;
        let last_retired = state.last_retired.take();
        let threads: Vec<_> =
            mem::take(&mut state.threads).into_values().chain(last_retired).collect();
        drop(state);
        self.work_or_stop.notify_all();
        if threads.is_empty() {
            return;
        }
        let in_flight = self.lifecycle.track();
        let (joining, joined) = mpsc::channel::<()>();
        // If no thread can be started for this, shutdown does not wait.
        let _ = thread::Builder::new().name("taskwright-join".to_owned()).spawn(move || {
            for thread in threads {
                let _ = thread.join();
            }
            drop((in_flight, joining));
        });
        // While the threads are joined, a runtime with a paused clock looks idle, and its clock
        // would jump to the shutdown's time limit. tokio holds the clock still while a blocking
        // task runs, so run one until the join is done, for at most a second.
        let is_draining = self.lifecycle.is_closed() && self.lifecycle.aborts() == 0;
        if let Some(runtime) = runtime::own().filter(|own| is_draining && runtime::can_pause(own)) {
            runtime.spawn_blocking(move || joined.recv_timeout(Duration::from_secs(1)));
        }
    }
}
