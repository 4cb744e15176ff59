//! All that is known of one job, shared by the scheduler, its runner and its handles.

use std::{mem, panic::Location, task::Waker, time::Duration};

use tokio::runtime;
use tokio_util::sync::CancellationToken;
use tracing::Span;

use super::{Scheduler, body::Body};
use crate::{
    queue::Key,
    sync::Mutex,
    telemetry::{Call, Ending, Level},
};

pub(super) struct Record<B: ?Sized = dyn Body> {
    pub(super) id: u64,
    pub(super) location: &'static Location<'static>,
    pub(super) scheduler: Scheduler,
    pub(super) runtime: runtime::Handle,
    pub(super) extras: Option<Box<Extras>>,
    pub(super) life: Mutex<Life>,
    pub(super) body: B,
}

/// What most jobs do without, kept apart so that they stay small.
pub(super) struct Extras {
    pub(super) name: Option<String>,
    pub(super) timeout: Option<Duration>,
    /// Only a job with clean-up of its own has one.
    pub(super) stop: Option<CancellationToken>,
    pub(super) span: Span,
    pub(super) tally: Mutex<Tally>,
}

/// The job's share of the metrics.
pub(super) struct Tally {
    call: Call,
    level: Level,
    place: Place,
}

/// In the order in which a job passes through them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    /// Its spawner waits for room in the queue.
    Waiting,
    Pending,
    Active,
    Shielded,
    Closed,
}

/// How a job ended, for as long as nobody has been told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// In the body.
    Value,
    /// In the body.
    Failure,
    TimedOut,
    Cancelled,
    Refused,
}

impl Verdict {
    pub(super) fn is_failure(self) -> bool {
        matches!(self, Self::Failure | Self::TimedOut)
    }
}

pub(super) struct Life {
    /// Changes only under the scheduler's lock as well.
    pub(super) place: Place,
    pub(super) key: Key,
    /// Whether its spawner has got its handle. Until then the job has a place but does not run.
    pub(super) accepted: bool,
    pub(super) handle_dropped: bool,
    pub(super) verdict: Verdict,
    /// The spawner, and later the handle.
    pub(super) waiter: Option<Waker>,
    pub(super) runner: Option<Waker>,
    pub(super) closing: Option<Box<Closing>>,
}

/// A running job has been asked to end.
pub(super) struct Closing {
    pub(super) verdict: Verdict,
    pub(super) closed: CancellationToken,
    /// Callers of `close` on this job, who hear of an overrun instead of the handler.
    pub(super) closers: usize,
    pub(super) overran: bool,
    pub(super) overrun_told: bool,
}

impl Life {
    pub(super) fn new() -> Self {
        Self {
            place: Place::Closed,
            key: Key::NONE,
            accepted: false,
            handle_dropped: false,
            verdict: Verdict::Refused,
            waiter: None,
            runner: None,
            closing: None,
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.accepted && matches!(self.place, Place::Active | Place::Shielded)
    }

    /// Whoever takes the verdict is the one to hear it.
    pub(super) fn take_verdict(&mut self) -> Verdict {
        mem::replace(&mut self.verdict, Verdict::Cancelled)
    }
}

impl Tally {
    pub(super) fn new(call: Call) -> Self {
        Self { call, level: Level::default(), place: Place::Waiting }
    }
}

impl<B: ?Sized> Record<B> {
    pub(super) fn place(&self) -> Place {
        self.life.lock().place
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.extras.as_ref()?.name.as_deref()
    }

    pub(super) fn stop_token(&self) -> Option<&CancellationToken> {
        self.extras.as_ref()?.stop.as_ref()
    }

    #[inline]
    pub(super) fn in_span<T>(&self, f: impl FnOnce() -> T) -> T {
        let _entered = self.extras.as_ref().map(|extras| extras.span.enter());
        f()
    }

    /// Moves the job between the gauges. Moves may be told out of order; the later place wins.
    #[inline]
    pub(super) fn count_move(&self, place: Place) {
        let Some(extras) = &self.extras else { return };
        let gauges = extras.tally.lock().call.gauges();
        let mut level = match place {
            Place::Pending => gauges.waiting(),
            Place::Active => gauges.active(),
            _ => Level::default(),
        };
        let mut tally = extras.tally.lock();
        if place > tally.place {
            tally.place = place;
            mem::swap(&mut tally.level, &mut level);
        }
    }

    #[inline]
    pub(super) fn count_end(&self, verdict: Verdict) {
        let Some(extras) = &self.extras else { return };
        self.count_move(Place::Closed);
        let mut call = mem::replace(&mut extras.tally.lock().call, Call::UNMETERED);
        call.end(match verdict {
            Verdict::Value => Ending::Value,
            Verdict::Cancelled => Ending::Cancel,
            Verdict::Failure | Verdict::TimedOut | Verdict::Refused => Ending::Error,
        });
    }
}
