//! [`Scheduler`], its jobs, and the builders and futures that go with them.

// To read this module, follow a job. `job_builder.rs` puts it in a `Record`, `spawn.rs` and
// `state.rs` queue it, `runner.rs` runs it, and `ending.rs` retires it. The invariants and the
// order of the locks are at the top of `state.rs`.
mod atomic;
mod body;
mod builder;
mod close;
mod daemon;
mod deadlock;
mod delayed;
mod drain;
mod ending;
mod ignored_options;
mod inbox;
mod job;
mod job_builder;
mod job_ref;
mod metrics;
#[cfg(feature = "redis")]
mod once_across;
mod record;
mod report;
mod run_queue;
mod runner;
mod snapshot;
mod spawn;
mod state;
mod supervise;
mod timer;
mod unique;

use std::{fmt, sync::Arc, time::Duration};

use tokio::{runtime, sync::Notify};

pub use self::{
    atomic::{Atomic, AtomicFuture, AtomicLayer},
    body::JobOutput,
    builder::Builder,
    close::{Close, Idle, WaitAndClose},
    drain::Drained,
    job::{CloseJob, Job, WaitTimeout},
    job_builder::JobBuilder,
    job_ref::{CloseJobRef, JobRef},
    report::{Report, ReportKind},
    spawn::{Spawn, SpawnUnique},
};
use self::{
    ignored_options::WarnedOptions,
    inbox::Inbox,
    record::{JobStage, Record},
    run_queue::RunQueue,
    state::SchedulerState,
};
use crate::{
    call,
    telemetry::{Meter, Monitor},
    time::Moment,
    util::{Mutex, MutexGuard, emit, unwind},
};

/// Runs background jobs with a limit, a queue, an orderly close, and no lost failure.
///
/// ```
/// use std::time::Duration;
/// use taskwright::Scheduler;
///
/// # async fn send_mail(user: u32) -> std::io::Result<()> { Ok(()) }
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let scheduler = Scheduler::builder()
///     .limit(10)
///     .exception_handler(|_, report| eprintln!("{report}"))
///     .build();
///
/// for user in 0..100 {
///     scheduler.spawn(send_mail(user)).await?;
/// }
/// scheduler.wait_and_close(Duration::from_secs(10)).await?;
/// # Ok(()) }
/// ```
///
/// Jobs of one priority and key start in order of spawn, and a pending one costs no tokio task.
/// Clones are the same scheduler; if every clone is dropped, accepted jobs still run to their end.
///
/// Jobs share tokio tasks, one after another. So `tokio::task::id()` does not identify a job, and a
/// job that blocks its thread can delay a task that the job before it woke. Likewise, the value of
/// a job whose handle is gone can delay the next job if its destructor blocks.
///
/// A job runs in the `tracing` span that was current at its spawn. In a chain of jobs that each open a
/// span and spawn the next, every 33rd starts with no span, since a span keeps all its parents in memory.
#[derive(Clone)]
pub struct Scheduler(Arc<Core>);

type ExceptionHandler = dyn Fn(&Scheduler, Report) + Send + Sync;

/// What the clones of a scheduler share.
struct Core {
    state: CachePadded<Mutex<SchedulerState>>,
    inbox: CachePadded<Mutex<Inbox>>,
    /// Wakes the watchers, which are the futures of `idle`, `close` and `wait_and_close`.
    changed: Arc<Notify>,
    close_timeout: Duration,
    exception_handler: Option<Box<ExceptionHandler>>,
    runtime: Option<runtime::Handle>,
    meter: Meter,
    monitor: Option<Arc<Monitor>>,
    warned_options: WarnedOptions,
    #[cfg(feature = "redis")]
    schedule_names: once_across::ScheduleNames,
}

/// Gives a value its own cache lines, so that runners which write the state do not slow down
/// spawners which use only the inbox.
#[repr(align(128))]
struct CachePadded<T>(T);

impl Scheduler {
    /// A scheduler with the defaults of [`Builder`].
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Returns a builder with the default settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    /// Takes the scheduler's lock and empties the inbox, so that the caller sees every job.
    fn lock(&self) -> MutexGuard<'_, SchedulerState> {
        let mut state = self.0.state.0.lock();
        self.empty_inbox(&mut state);
        state
    }

    /// Returns the job's stage, which is never `Arriving`.
    fn stage_of<B: ?Sized>(&self, job: &Record<B>) -> JobStage {
        let stage = job.status.lock().stage;
        if stage != JobStage::Arriving {
            return stage;
        }
        // The job is in the inbox. Taking the lock moves it to its queue.
        drop(self.lock());
        job.status.lock().stage
    }

    /// Returns the time on the clock of the runtime that a new job will run on. That clock may be
    /// paused, and so differ from the caller's.
    fn now(&self) -> Moment {
        let runtime = self.0.runtime.clone().unwrap_or_else(crate::util::runtime::current);
        let _entered = crate::util::runtime::try_enter(&runtime);
        Moment::now()
    }

    /// Releases the lock, and then spawns the runners that ready jobs lack.
    ///
    /// Spawning must not happen under the lock. A runtime that has shut down drops the runner
    /// inside `spawn`, and the runner's destructor takes the lock.
    #[inline]
    fn unlock_and_start_runners<'a>(&'a self, mut state: MutexGuard<'a, SchedulerState>) {
        while let Some(runners) = state.run_queues.iter_mut().find_map(RunQueue::reserve_runners) {
            let is_only_queue = state.run_queues.len() == 1;
            drop(state);
            self.spawn_runners(runners);
            if is_only_queue {
                return;
            }
            state = self.lock();
        }
    }

    /// The name given with [`Builder::name`].
    pub fn name(&self) -> &str {
        self.0.meter.name()
    }

    /// The most jobs that may be active at once, or `None` if that is unlimited.
    pub fn limit(&self) -> Option<usize> {
        self.lock().jobs.limit
    }

    /// Changes the limit at once. Lowering it interrupts nothing. 0 pauses; `None` is unlimited.
    pub fn set_limit(&self, limit: impl Into<Option<usize>>) {
        let limit = limit.into();
        let mut state = self.lock();
        state.jobs.limit = limit;
        let transitions = state.fill_up();
        self.unlock_and_start_runners(state);
        for transition in transitions {
            transition.announce();
        }
    }

    /// The most jobs that may be pending at once, or `None` if that is unlimited.
    pub fn pending_limit(&self) -> Option<usize> {
        self.lock().pending_limit
    }

    /// How long a job may take to end once it is closed.
    pub fn close_timeout(&self) -> Duration {
        self.0.close_timeout
    }

    /// The number of jobs that hold a slot.
    pub fn active_count(&self) -> usize {
        self.lock().jobs.running_count()
    }

    /// The number of jobs that wait for a slot, or are not due yet.
    pub fn pending_count(&self) -> usize {
        self.lock().pending_count()
    }

    /// The number of active and pending jobs. A finished job leaves at once, awaited or not.
    pub fn len(&self) -> usize {
        self.lock().len()
    }

    /// Whether no job is active or pending.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the scheduler refuses new jobs.
    #[doc(alias = "closed")]
    pub fn is_closed(&self) -> bool {
        self.lock().is_closed()
    }

    /// Whether `job` is active or pending in this scheduler.
    pub fn contains(&self, job: &JobRef) -> bool {
        Arc::ptr_eq(&self.0, &job.scheduler.0)
            && matches!(self.stage_of(&job.record), JobStage::Active | JobStage::Pending)
    }

    /// A snapshot of the active jobs and then the pending ones, each oldest first.
    pub fn jobs(&self) -> Vec<JobRef> {
        let state = self.lock();
        let has_room = |job: &&Arc<Record>| job.status.lock().stage != JobStage::Waiting;
        let mut jobs: Vec<_> =
            state.jobs().filter(has_room).map(|job| self.refer_to(job)).collect();
        let active = state.jobs.running_count();
        drop(state);
        jobs[active..].sort_by_key(JobRef::id);
        jobs
    }

    /// The handler given with [`Builder::exception_handler`]; `None` if reports are only logged.
    pub fn exception_handler(&self) -> Option<&(impl Fn(&Self, Report) + Send + Sync + ?Sized)> {
        self.0.exception_handler.as_deref()
    }

    /// Gives `report` to the exception handler, or logs it as an error if there is none. With no
    /// `tracing` subscriber either, it goes to standard error.
    pub fn call_exception_handler(&self, report: Report) {
        let _boundary = call::boundary!(Background);
        unwind::contain("exception handler", || match self.exception_handler() {
            Some(handler) => handler(self, report),
            None => {
                emit!(error, executor = self.name(), kind = ?report.kind(), "{report}");
                unwind::print_if_no_subscriber(format_args!("{report}"));
            }
        });
    }
}

impl Default for Scheduler {
    fn default() -> Self {
        Self::new()
    }
}

impl IntoIterator for &Scheduler {
    type Item = JobRef;
    type IntoIter = std::vec::IntoIter<JobRef>;

    fn into_iter(self) -> Self::IntoIter {
        self.jobs().into_iter()
    }
}

impl fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler")
            .field("name", &self.name())
            .field("active", &self.active_count())
            .field("pending", &self.pending_count())
            .field("closed", &self.is_closed())
            .finish_non_exhaustive()
    }
}
