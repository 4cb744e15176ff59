//! All that is known of one job, shared by the scheduler, its runner and its handles.

use std::{mem, panic::Location, sync::Arc, task::Waker, time::Duration};

use tokio::runtime;
use tokio_util::sync::CancellationToken;

use super::{Scheduler, body::Body};
use crate::{
    admission::EntryId,
    call::span::{TaskSpan, in_span},
    telemetry::{Call, Ending, Level},
    util::sync::Mutex,
};

/// It holds neither its scheduler nor its runtime: their reference counts would bounce between
/// cores with every job.
pub(super) struct Record<B: ?Sized = dyn Body> {
    pub(super) id: u64,
    pub(super) location: &'static Location<'static>,
    pub(super) runtime: runtime::Id,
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
    /// Emptied when the job ends, since its handles may live on.
    pub(super) span: Option<Mutex<Option<Arc<TaskSpan>>>>,
    pub(super) tally: Option<Mutex<Tally>>,
}

/// The job's share of the metrics.
pub(super) struct Tally {
    call: Call,
    /// Pending and active.
    levels: (Level, Level<1>),
    place: Place,
}

/// In the order in which a job passes through them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    /// On its way in, or in the inbox.
    Arriving,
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
    pub(super) entry_id: EntryId,
    /// Whether its spawner has got its handle. Until then the job has a place but does not run.
    pub(super) accepted: bool,
    /// Whether a runner took it from the ready jobs before that.
    pub(super) passed_over: bool,
    pub(super) handle_dropped: bool,
    pub(super) verdict: Verdict,
    /// Boxed on first need, so that a pending job takes few cache lines.
    listeners: Option<Box<Listeners>>,
}

#[derive(Default)]
pub(super) struct Listeners {
    /// The spawner, and later the handle.
    pub(super) waiter: Option<Waker>,
    pub(super) runner: Option<Waker>,
    pub(super) closing: Option<Closing>,
}

/// What a runner is to do with a ready job.
pub(super) enum Claim {
    Run,
    /// It was closed before it started.
    Stop,
    /// Its spawner has not accepted it, and will make it ready again on doing so.
    Skip,
}

/// How a runner's work on a job ended.
#[derive(Clone, Copy)]
pub(super) enum Exit {
    Value,
    Failure,
    Stopped,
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

impl Closing {
    pub(super) fn new(verdict: Verdict) -> Self {
        let closed = CancellationToken::new();
        Self { verdict, closed, closers: 0, overran: false, overrun_told: false }
    }
}

impl Life {
    pub(super) fn new(accepted: bool) -> Self {
        Self {
            place: Place::Arriving,
            entry_id: EntryId::NONE,
            accepted,
            passed_over: false,
            handle_dropped: false,
            verdict: Verdict::Refused,
            listeners: None,
        }
    }

    pub(super) fn listeners(&mut self) -> &mut Listeners {
        self.listeners.get_or_insert_default()
    }

    pub(super) fn take_waiter(&mut self) -> Option<Waker> {
        self.listeners.as_mut()?.waiter.take()
    }

    pub(super) fn take_runner(&mut self) -> Option<Waker> {
        self.listeners.as_mut()?.runner.take()
    }

    pub(super) fn closing(&mut self) -> Option<&mut Closing> {
        self.listeners.as_mut()?.closing.as_mut()
    }

    /// Lets go of the box, unless closers still need it.
    pub(super) fn release_listeners(&mut self) {
        self.listeners.take_if(|listeners| listeners.closing.is_none());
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
        Self { call, levels: Default::default(), place: Place::Arriving }
    }
}

impl<B: ?Sized> Record<B> {
    /// Never `Arriving`.
    pub(super) fn place_in(&self, scheduler: &Scheduler) -> Place {
        let place = self.life.lock().place;
        if place != Place::Arriving {
            return place;
        }
        // Locking empties the inbox.
        drop(scheduler.lock());
        self.life.lock().place
    }

    /// For a runner that took this from the ready jobs.
    pub(super) fn claim(&self) -> Claim {
        let mut life = self.life.lock();
        life.passed_over = !life.accepted;
        match (life.accepted, self.must_stop(&mut life)) {
            (false, _) => Claim::Skip,
            (true, true) => Claim::Stop,
            (true, false) => Claim::Run,
        }
    }

    /// Whether its future is to be dropped rather than polled.
    pub(super) fn must_stop(&self, life: &mut Life) -> bool {
        life.place == Place::Closed || (life.closing().is_some() && self.stop_token().is_none())
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.extras.as_ref()?.name.as_deref()
    }

    pub(super) fn stop_token(&self) -> Option<&CancellationToken> {
        self.extras.as_ref()?.stop.as_ref()
    }

    #[inline]
    pub(super) fn in_span<T>(&self, f: impl FnOnce() -> T) -> T {
        in_span(self.span().and_then(|span| span.lock().clone()).as_deref(), f)
    }

    fn span(&self) -> Option<&Mutex<Option<Arc<TaskSpan>>>> {
        self.extras.as_ref()?.span.as_ref()
    }

    pub(super) fn has_span(&self) -> bool {
        self.span().is_some()
    }

    pub(super) fn close_span(&self) {
        let _closed = self.span().and_then(|span| span.lock().take());
    }

    fn tally(&self) -> Option<&Mutex<Tally>> {
        self.extras.as_ref()?.tally.as_ref()
    }

    pub(super) fn is_metered(&self) -> bool {
        self.tally().is_some()
    }

    /// Moves the job between the gauges. Moves may be told out of order; the later place wins.
    #[inline]
    pub(super) fn count_move(&self, place: Place) {
        let Some(tally) = self.tally() else { return };
        let gauges = tally.lock().call.gauges();
        let mut levels = match place {
            Place::Pending => (gauges.waiting(), Level::default()),
            Place::Active => (Level::default(), gauges.active()),
            _ => Default::default(),
        };
        let mut tally = tally.lock();
        if place > tally.place {
            tally.place = place;
            mem::swap(&mut tally.levels, &mut levels);
        }
    }

    #[inline]
    pub(super) fn count_end(&self, verdict: Verdict) {
        let Some(tally) = self.tally() else { return };
        self.count_move(Place::Closed);
        let mut call = mem::replace(&mut tally.lock().call, Call::UNMETERED);
        call.end(match verdict {
            Verdict::Value => Ending::Value,
            Verdict::Cancelled => Ending::Cancel,
            Verdict::Failure | Verdict::TimedOut | Verdict::Refused => Ending::Error,
        });
    }
}
