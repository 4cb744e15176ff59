//! Warns of a job option that has no effect on the method that starts the job.
//!
//! One builder has every option and every method, so the compiler accepts any combination.
//! `name`, `timeout`, `after` and `key` always apply: even a daemon's key shows in a snapshot.
//!
//! Invariants:
//! 1. A scheduler warns at most once for each option and call site. The set that remembers this is
//!    therefore bounded by the size of the program, not by the number of jobs.
//! 2. The set's lock is taken only for a mistake, and is released before the warning is logged.

use std::{collections::HashSet, panic::Location};

use super::{JobBuilder, Scheduler};
use crate::util::{Mutex, emit};

/// The options and call sites for which a scheduler has logged its warning.
pub(super) type WarnedOptions = Mutex<HashSet<(JobOption, &'static Location<'static>)>>;

/// A method of [`JobBuilder`] that starts the job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StartMethod {
    Spawn,
    TrySpawn,
    SpawnWith,
    SpawnUnique,
    TrySpawnUnique,
    Daemon,
    Every,
    AtTimes,
    Supervise,
}

impl StartMethod {
    fn name(self) -> &'static str {
        match self {
            Self::Spawn => "spawn",
            Self::TrySpawn => "try_spawn",
            Self::SpawnWith => "spawn_with",
            Self::SpawnUnique => "spawn_unique",
            Self::TrySpawnUnique => "try_spawn_unique",
            Self::Daemon => "daemon",
            Self::Every => "every",
            Self::AtTimes => "at_times",
            Self::Supervise => "supervise",
        }
    }

    fn starts_daemon(self) -> bool {
        matches!(self, Self::Daemon | Self::Every | Self::AtTimes | Self::Supervise)
    }
}

/// An option that applies to only some of the methods.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum JobOption {
    Priority,
    StopLast,
    HealthyAfter,
    RestartAlways,
    #[cfg(feature = "redis")]
    OnceAcross,
}

impl JobOption {
    fn name(self) -> &'static str {
        match self {
            Self::Priority => "priority",
            Self::StopLast => "stop_last",
            Self::HealthyAfter => "healthy_after",
            Self::RestartAlways => "restart_always",
            #[cfg(feature = "redis")]
            Self::OnceAcross => "once_across",
        }
    }

    /// Returns the end of the warning, which says what to do.
    fn fix(self) -> &'static str {
        match self {
            Self::Priority => "remove it, since a daemon never waits for a slot",
            Self::StopLast => {
                "remove it, or start the job with `daemon`, `every`, `at_times` or `supervise`"
            }
            Self::HealthyAfter | Self::RestartAlways => {
                "remove it, or start the job with `supervise`"
            }
            #[cfg(feature = "redis")]
            Self::OnceAcross => {
                "it runs on every process, unless you start it with `every` or `at_times`"
            }
        }
    }
}

impl JobBuilder<'_> {
    /// Warns of each option that is set and that `method` ignores.
    ///
    /// This is on the path of every spawn. `method` is a constant in each caller, so once this is
    /// inlined, a correct program pays for at most four comparisons.
    #[inline]
    #[track_caller]
    pub(super) fn warn_of_ignored_options(&self, method: StartMethod) {
        if self.priority != 0 && method.starts_daemon() {
            self.scheduler.warn_once(JobOption::Priority, method);
        }
        if self.stops_last && !method.starts_daemon() {
            self.scheduler.warn_once(JobOption::StopLast, method);
        }
        if self.healthy_after.is_some() && method != StartMethod::Supervise {
            self.scheduler.warn_once(JobOption::HealthyAfter, method);
        }
        if self.restarts_always && method != StartMethod::Supervise {
            self.scheduler.warn_once(JobOption::RestartAlways, method);
        }
        #[cfg(feature = "redis")]
        if self.once_across.is_some()
            && !matches!(method, StartMethod::Every | StartMethod::AtTimes)
        {
            self.scheduler.warn_once(JobOption::OnceAcross, method);
        }
    }
}

impl Scheduler {
    #[cold]
    #[track_caller]
    fn warn_once(&self, option: JobOption, method: StartMethod) {
        let location = Location::caller();
        let is_first = self.0.warned_options.lock().insert((option, location));
        if is_first {
            emit!(
                warn,
                executor = self.name(),
                mistake = "ignored_job_option",
                %location,
                "`{}` has no effect on a job started with `{}`; {}",
                option.name(),
                method.name(),
                option.fix(),
            );
        }
    }
}
