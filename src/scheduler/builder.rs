//! A scheduler's settings.

use std::{collections::HashSet, fmt, sync::Arc, time::Duration};

use tokio::runtime;

use super::{
    CachePadded, Core, ExceptionHandler, Report, Scheduler, inbox::Inbox, state::SchedulerState,
};
use crate::{
    admission::{self, WaitQueue, WaitingPerKey},
    telemetry::{Kind, Meter, Monitor},
    util::Mutex,
};

/// Builds a [`Scheduler`]. See [`Scheduler::builder`].
#[must_use]
pub struct Builder {
    name: Option<Arc<str>>,
    limit: Option<usize>,
    limit_per_key: Option<usize>,
    pending_limit: Option<usize>,
    pending_limit_per_key: Option<usize>,
    close_timeout: Duration,
    exception_handler: Option<Box<ExceptionHandler>>,
    runtime: Option<runtime::Handle>,
    is_monitored: bool,
}

impl Builder {
    pub(super) fn new() -> Self {
        Self {
            name: None,
            limit: Some(100),
            limit_per_key: None,
            pending_limit: Some(10_000),
            pending_limit_per_key: None,
            close_timeout: Duration::from_millis(100),
            exception_handler: None,
            runtime: None,
            is_monitored: false,
        }
    }

    /// Sets the `executor` label of the scheduler's metrics and events. Default: `default`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into().into());
        self
    }

    /// The most jobs active at once. 0 pauses, and logs a warning; `None` is unlimited.
    /// Default: 100.
    pub fn limit(mut self, limit: impl Into<Option<usize>>) -> Self {
        self.limit = limit.into();
        self
    }

    /// The most jobs of one [key](super::JobBuilder::key) active at once. With 1, a key's jobs of
    /// one priority run one after another, in order. Default: none, and keys do not
    /// change the order.
    ///
    /// A job that waits for its key holds no slot, so it delays no other key. A free slot goes to
    /// the highest priority, then to the key with the fewest active, then to the one that has gone
    /// longest without a slot. Jobs with no key have only the total limit.
    ///
    /// # Panics
    ///
    /// If `limit` is 0.
    #[track_caller]
    pub fn limit_per_key(mut self, limit: usize) -> Self {
        assert!(limit > 0, "limit_per_key must be at least 1, got 0");
        self.limit_per_key = Some(limit);
        self
    }

    /// The most jobs pending at once. 0 is no queue; `None` is unbounded. Default: 10,000.
    pub fn pending_limit(mut self, pending_limit: impl Into<Option<usize>>) -> Self {
        self.pending_limit = pending_limit.into();
        self
    }

    /// The most jobs of one [key](super::JobBuilder::key) pending at once, so that a key which is
    /// stuck cannot take the whole queue. Default: `None`.
    ///
    /// A job beyond that is `Rejected` at once, by `spawn` as by `try_spawn`: to wait for one key
    /// would hold up the spawner's jobs for all others. Delayed jobs count, and so do those whose
    /// spawner waits for room. A job that can start at once, or has no key, is not affected.
    pub fn pending_limit_per_key(mut self, pending_limit: impl Into<Option<usize>>) -> Self {
        self.pending_limit_per_key = pending_limit.into();
        self
    }

    /// How long a job may take to end once it is closed. Default: 100 ms.
    pub fn close_timeout(mut self, close_timeout: Duration) -> Self {
        self.close_timeout = close_timeout;
        self
    }

    /// Receives each failure that no waiter took. Default: a `tracing` error event.
    ///
    /// It runs on the thread that ends the job or drops its handle, so it should not block. It may
    /// spawn jobs. If it panics, that is logged and harms nothing.
    pub fn exception_handler(
        mut self,
        handler: impl Fn(&Scheduler, Report) + Send + Sync + 'static,
    ) -> Self {
        self.exception_handler = Some(Box::new(handler));
        self
    }

    /// Runs every job on `runtime`. Default: the runtime current at its spawn, else a shared
    /// background one.
    pub fn with_runtime(mut self, runtime: runtime::Handle) -> Self {
        self.runtime = Some(runtime);
        self
    }

    /// Adds the series `taskwright_job_duration_seconds`, `taskwright_job_wait_seconds` and
    /// `taskwright_refused_total`, and a warning while jobs fail or are refused, as a
    /// [`MonitorLayer`](crate::layer::MonitorLayer) does for calls. Daemons are left out.
    pub fn monitor(mut self) -> Self {
        self.is_monitored = true;
        self
    }

    /// Builds the scheduler. This needs no runtime.
    pub fn build(self) -> Scheduler {
        admission::warn_if_paused("scheduler", self.limit);
        let mut jobs = WaitQueue::new(self.limit);
        if let Some(limit) = self.limit_per_key {
            jobs.set_limit_per_key(limit);
        }
        let meter = Meter::new(Kind::Scheduler, self.name).built();
        Scheduler(Arc::new(Core {
            state: CachePadded(Mutex::new(SchedulerState {
                jobs,
                is_ranked: self.limit_per_key.is_some() || self.pending_limit_per_key.is_some(),
                pending_per_key: self.pending_limit_per_key.map(WaitingPerKey::new).map(Box::new),
                pending_limit: self.pending_limit,
                ..SchedulerState::default()
            })),
            inbox: CachePadded(Mutex::new(Inbox::default())),
            changed: Arc::default(),
            close_timeout: self.close_timeout,
            exception_handler: self.exception_handler,
            runtime: self.runtime,
            monitor: self.is_monitored.then(|| Monitor::new(meter.name().into())),
            meter,
            warned_options: Mutex::new(HashSet::new()),
            #[cfg(feature = "redis")]
            schedule_names: Mutex::new(Vec::new()),
        }))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.name)
            .field("limit", &self.limit)
            .field("pending_limit", &self.pending_limit)
            .field("close_timeout", &self.close_timeout)
            .finish_non_exhaustive()
    }
}
