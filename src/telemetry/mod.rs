//! Metrics: one [`Meter`] for each layer, one [`Call`] guard for each call.

mod guard;
mod names;
#[cfg_attr(not(feature = "metrics"), path = "no_recorder.rs")]
mod recorder;
mod series;

use std::{
    fmt, mem,
    sync::{Arc, OnceLock},
};

use self::series::Series;
pub(crate) use self::{
    guard::{Call, Ending, Level, Stopwatch},
    names::Kind,
};
use crate::{
    lifecycle::{Lifecycle, Part},
    sync::Mutex,
};

/// The `executor` label of whatever was given no name.
pub(crate) const DEFAULT_NAME: &str = "default";
/// The `executor` label of what promises do without an executor.
pub(crate) const INTERNAL_NAME: &str = "internal";

#[cfg_attr(not(feature = "metrics"), expect(dead_code))]
enum Recorder {
    Absent,
    /// Metrics are forced on, and the recorder looks like the stand-in for none.
    Unknown,
    Installed,
}

/// A layer's identity in metrics and logs. Clones are the same layer.
#[derive(Clone)]
pub(crate) struct Meter(Arc<Identity>);

struct Identity {
    kind: Kind,
    name: Option<Arc<str>>,
    /// Set at the first use that finds a recorder.
    series: OnceLock<Arc<Series>>,
    presence: Mutex<Presence>,
}

enum Presence {
    Uncounted,
    Counted { _in_progress: Level },
    ShutDown,
}

impl Meter {
    pub(crate) fn new(kind: Kind, name: Option<Arc<str>>) -> Self {
        Self(Arc::new(Identity {
            kind,
            name,
            series: OnceLock::new(),
            presence: Mutex::new(Presence::Uncounted),
        }))
    }

    pub(crate) fn named(&self, name: String) -> Self {
        Self::new(self.0.kind, Some(name.into()))
    }

    /// This layer as part of an executor: shut down with it and, if it has no name, named after it.
    pub(crate) fn within(&self, lifecycle: &Lifecycle) -> Self {
        let name = self.0.name.as_ref().unwrap_or(lifecycle.name());
        let meter = Self::new(self.0.kind, Some(Arc::clone(name)));
        lifecycle.add_part(Arc::clone(&meter.0) as _);
        meter
    }

    /// The meter for a service that is being built. The first one counts the layer.
    pub(crate) fn built(&self) -> Self {
        self.series();
        self.clone()
    }

    pub(crate) fn name(&self) -> &str {
        self.0.name.as_deref().unwrap_or(DEFAULT_NAME)
    }

    pub(crate) fn shut_down(&self) {
        self.0.shut_down();
    }

    #[inline]
    pub(crate) fn call(&self) -> Call {
        self.series().map_or(Call::UNMETERED, Call::begin)
    }

    /// Counts and times one run of the poll function.
    pub(crate) fn poll(&self) -> Stopwatch {
        Stopwatch::start(self.series().inspect(|series| series.own.events.increment(1)))
    }

    #[inline]
    fn series(&self) -> Option<Arc<Series>> {
        if let Some(series) = self.0.series.get() {
            return Some(Arc::clone(series));
        }
        match recorder::find() {
            Recorder::Absent => None,
            found => Some(self.0.register(&found)),
        }
    }
}

impl Identity {
    #[cold]
    fn register(&self, recorder: &Recorder) -> Arc<Series> {
        let name = self.name.clone().unwrap_or_else(|| DEFAULT_NAME.into());
        let series = Arc::new(Series::register(self.kind, &name));
        // Instruments of an unknown recorder are not kept: a real one may still be installed.
        let first = match recorder {
            Recorder::Installed => self.series.set(Arc::clone(&series)).is_ok(),
            _ => matches!(*self.presence.lock(), Presence::Uncounted),
        };
        if first {
            let kind = Some(self.kind.label());
            recorder::counter(names::EXEC_TOTAL, kind, &name).increment(1);
            let gauge = recorder::gauge(names::EXEC_INPROGRESS, kind, &name);
            let _in_progress = Level::raise(Some(&gauge));
            self.set_presence(Presence::Counted { _in_progress });
        }
        series
    }

    /// Changes the presence, except that shutdown is final.
    fn set_presence(&self, mut next: Presence) {
        let mut presence = self.presence.lock();
        if !matches!(*presence, Presence::ShutDown) {
            mem::swap(&mut *presence, &mut next);
        }
    }
}

impl Part for Identity {
    fn shut_down(&self) {
        self.set_presence(Presence::ShutDown);
    }
}

impl fmt::Debug for Meter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

/// Records the expiry of a deadline that belongs to no layer.
pub(crate) fn internal_timeout() {
    tracing::debug!(executor = INTERNAL_NAME, "timed out");
    if !matches!(recorder::find(), Recorder::Absent) {
        recorder::counter(names::TIMEOUT_TOTAL, None, &INTERNAL_NAME.into()).increment(1);
    }
}
