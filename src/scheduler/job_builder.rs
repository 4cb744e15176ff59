//! Options for one job, and the record that they go into.

use std::{
    borrow::Cow,
    panic::Location,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{
    Job, JobOutput, Scheduler, Spawn, SpawnUnique,
    body::{InlineBody, IntoOutcome},
    ignored_options::StartMethod,
    record::{Extras, JobMetrics, JobStage, JobStatus, Record},
    state::{Admitted, SpawnMode},
};
use crate::{
    Fault, Key,
    call::TaskSpan,
    util::{Mutex, runtime},
};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Options for one job. See [`Scheduler::job`].
///
/// # Options that do not apply
///
/// Most options apply however the job is started. These apply only to some methods:
///
/// | Option | Applies to |
/// |---|---|
/// | [`priority`](Self::priority) | `spawn`, `try_spawn`, `spawn_with`, `spawn_unique`, `try_spawn_unique` |
/// | [`stop_last`](Self::stop_last) | `daemon`, `every`, `at_times`, `supervise` |
/// | [`healthy_after`](Self::healthy_after) | `supervise` |
/// | [`restart_always`](Self::restart_always) | `supervise` |
/// | `once_across`, with the feature `redis` | `every`, `at_times` |
///
/// Any other method ignores the option, starts the job, and logs a `tracing` warning with the
/// fields `executor`, `location` and `mistake = "ignored_job_option"`. A scheduler warns once for
/// each option and call site.
#[derive(Debug)]
#[must_use]
pub struct JobBuilder<'a> {
    pub(super) scheduler: &'a Scheduler,
    name: Option<String>,
    pub(super) timeout: Option<Duration>,
    key: Option<Key>,
    pub(super) priority: i32,
    pub(super) delay: Duration,
    /// `None` unless the caller has set it, so that setting the default is noticed too.
    pub(super) healthy_after: Option<Duration>,
    pub(super) restarts_always: bool,
    pub(super) stop: Option<CancellationToken>,
    pub(super) stops_last: bool,
    #[cfg(feature = "redis")]
    pub(super) once_across: Option<Arc<crate::redis_client::SharedQuota>>,
    location: Option<&'static Location<'static>>,
}

impl Scheduler {
    /// Gives the next job a name, a timeout, a key, a priority or a delay, or makes it a daemon.
    pub fn job(&self) -> JobBuilder<'_> {
        JobBuilder::new(self)
    }
}

impl<'a> JobBuilder<'a> {
    fn new(scheduler: &'a Scheduler) -> Self {
        Self {
            scheduler,
            name: None,
            timeout: None,
            key: None,
            priority: 0,
            delay: Duration::ZERO,
            healthy_after: None,
            restarts_always: false,
            stop: None,
            stops_last: false,
            #[cfg(feature = "redis")]
            once_across: None,
            location: None,
        }
    }

    /// Sets the name that reports and [`JobRef::name`](super::JobRef::name) show.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Closes the job, which then fails as `TimedOut`, once it has been active this long. Under
    /// [`every`](Self::every), [`at_times`](Self::at_times) and [`supervise`](Self::supervise), it
    /// bounds each run instead.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Sets the job's key, such as a user's id, for [`spawn_unique`](Self::spawn_unique),
    /// [`limit_per_key`](super::Builder::limit_per_key) and
    /// [`pending_limit_per_key`](super::Builder::pending_limit_per_key).
    pub fn key(mut self, key: impl Into<Key>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// A higher priority gets the next free slot. It interrupts nothing. Default: 0.
    ///
    /// A daemon takes no slot, so it ignores a priority other than 0 [with a
    /// warning](Self#options-that-do-not-apply).
    pub fn priority(mut self, priority: i32) -> Self {
        self.priority = priority;
        self
    }

    /// Keeps the job pending for `delay` from its spawn, with no slot and no task. Then it joins
    /// the queue as a new job would.
    ///
    /// It counts against `pending_limit` meanwhile, and `idle` waits for it. So does
    /// `wait_and_close`, if it is due in time.
    ///
    /// tokio's clock stands still while the machine is suspended, so the job slips by that time.
    pub fn after(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Overrides the place of the spawn that reports show.
    pub(super) fn located(mut self, location: &'static Location<'static>) -> Self {
        self.location = Some(location);
        self
    }

    /// See [`Scheduler::spawn`].
    #[track_caller]
    pub fn spawn<F, O>(self, future: F) -> Spawn<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.warn_of_ignored_options(StartMethod::Spawn);
        self.spawn_when_room(future)
    }

    /// Does the work of `spawn` and `spawn_with`, each of which has checked the options.
    #[track_caller]
    fn spawn_when_room<F, O>(self, future: F) -> Spawn<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        let (job, admitted) = self.admit(future, SpawnMode::Wait, |_| ());
        Spawn(Some(admitted.map(|_| job)))
    }

    /// As [`spawn`](Self::spawn), unless a job that was spawned this way under the same
    /// [`key`](Self::key) is still pending. Then it gives `None` and drops `future`, and the pending
    /// job gets the earlier of the two times and the higher of the two priorities. It keeps its other
    /// options.
    ///
    /// ```
    /// # use taskwright::{Fault, Scheduler};
    /// # async fn reconcile(name: &str) {}
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let jobs = Scheduler::builder().limit_per_key(1).build();
    /// for changed in ["web", "db", "web", "web"] {
    ///     jobs.job().key(changed).spawn_unique(reconcile(changed)).await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// An active job does not count, since it may have read its input already. So every call is
    /// followed by the start of a run, unless the pending job is closed, as by its handle's
    /// `wait_timeout` or with the scheduler. With `limit_per_key(1)`, a key's runs never overlap.
    ///
    /// # Cancel safety
    ///
    /// As for `spawn`, but dropping the future cancels no job that a later call has given `None` for.
    ///
    /// # Panics
    ///
    /// If the job has no key.
    #[doc(alias("dedup", "debounce"))]
    #[track_caller]
    pub fn spawn_unique<F, O>(self, future: F) -> SpawnUnique<O::Value, O::Error>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        assert!(self.key.is_some(), "spawn_unique needs a key");
        self.warn_of_ignored_options(StartMethod::SpawnUnique);
        let (job, admitted) = self.admit(future, SpawnMode::Unique, |_| ());
        match admitted {
            Ok(Admitted::Merged) => SpawnUnique(None),
            admitted => SpawnUnique(Some(Spawn(Some(admitted.map(|_| job))))),
        }
    }

    /// As [`spawn_unique`](Self::spawn_unique), without waiting. Use this in a job that queues more
    /// jobs on its own scheduler. A duplicate needs no room, so it gives `None` even if the queue is full.
    ///
    /// # Errors
    ///
    /// As for [`Scheduler::try_spawn`].
    ///
    /// # Panics
    ///
    /// If the job has no key.
    #[track_caller]
    #[allow(clippy::type_complexity, reason = "an alias would hide the type from the reader")]
    pub fn try_spawn_unique<F, O>(self, future: F) -> Result<Option<Job<O::Value, O::Error>>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        assert!(self.key.is_some(), "try_spawn_unique needs a key");
        self.warn_of_ignored_options(StartMethod::TrySpawnUnique);
        let (job, admitted) = self.admit(future, SpawnMode::TryUnique, |_| ());
        Ok((admitted? == Admitted::Added).then_some(job))
    }

    /// See [`Scheduler::try_spawn`].
    #[track_caller]
    pub fn try_spawn<F, O>(self, future: F) -> Result<Job<O::Value, O::Error>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.warn_of_ignored_options(StartMethod::TrySpawn);
        let (job, admitted) = self.admit(future, SpawnMode::Try, |_| ());
        admitted.map(|_| job)
    }

    /// See [`Scheduler::spawn_with`].
    #[track_caller]
    pub fn spawn_with<J, F, O>(mut self, job: J) -> Spawn<O::Value, O::Error>
    where
        J: FnOnce(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.warn_of_ignored_options(StartMethod::SpawnWith);
        let stop = self.stop.insert(CancellationToken::new()).clone();
        self.spawn_when_room(async move { job(stop).await })
    }

    /// Puts `future` in a record and offers that to the scheduler. Every way to start a job ends
    /// here.
    ///
    /// `made` sees the record before the job can run. If the job is refused or merged, its future
    /// is dropped, and the handle is that of a closed job.
    #[track_caller]
    pub(super) fn admit<F, T, E>(
        self,
        future: F,
        mode: SpawnMode,
        made: impl FnOnce(&Arc<Record>),
    ) -> (Job<T, E>, Result<Admitted, Fault>)
    where
        F: Future<Output: IntoOutcome<Value = T, Error = E>> + Send + 'static,
        T: Send + 'static,
        E: Into<crate::BoxError> + Send + 'static,
    {
        let Self {
            scheduler, name, timeout, key, priority, delay, stop, stops_last, location, ..
        } = self;
        let monitor = scheduler.0.monitor.as_ref().filter(|_| mode != SpawnMode::Daemon);
        let monitor = monitor.map(|monitor| (Arc::clone(monitor), scheduler.now() + delay));
        let span = TaskSpan::inherit();
        let metrics = JobMetrics::new(scheduler.0.meter.call(), monitor);
        // A job with none of these needs no `Extras`, and so no second allocation.
        let is_plain = name.is_none()
            && timeout.is_none()
            && key.is_none()
            && priority == 0
            && stop.is_none()
            && span.is_none()
            && metrics.is_none();
        let extras = (!is_plain).then(|| {
            let is_unique = mode.is_unique();
            let stops_last = stops_last && mode == SpawnMode::Daemon;
            let span = span.map(|span| Mutex::new(Some(Arc::new(span))));
            Box::new(Extras {
                name,
                timeout,
                priority,
                key,
                is_unique,
                stop,
                stops_last,
                span,
                metrics,
            })
        });
        let chosen = scheduler.0.runtime.as_ref();
        let runtime = chosen.map_or_else(|| Cow::Owned(runtime::current()), Cow::Borrowed);
        let due = (!delay.is_zero()).then(|| scheduler.now() + delay);
        let record = Arc::new(Record {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            location: location.unwrap_or(Location::caller()),
            runtime: runtime.id(),
            extras,
            status: Mutex::new(JobStatus::new(!matches!(
                mode,
                SpawnMode::Wait | SpawnMode::Unique
            ))),
            body: InlineBody::new(future),
        });
        let untyped: Arc<Record> = record.clone();
        made(&untyped);
        let admitted = scheduler.add(untyped, mode, due, &runtime);
        if admitted != Ok(Admitted::Added) {
            record.status.lock().stage = JobStage::Closed;
            match &admitted {
                Ok(_) => record.count_merged(),
                Err(fault) => record.count_refusal(fault),
            }
            scheduler.dispose(&(record.clone() as _));
            record.close_span();
        }
        (Job { record, scheduler: scheduler.clone() }, admitted)
    }
}
