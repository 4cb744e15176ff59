//! Guards that keep the gauges right: each takes back on drop what it added.

use std::{
    sync::{Arc, LazyLock},
    task::{Poll, Waker},
};

use tokio::time::Instant;

use super::{
    names,
    recorder::{self, Gauge},
    series::Series,
};

/// An instant in one word, since every layer's future carries one: nanoseconds from an origin.
#[derive(Clone, Copy)]
struct Moment(i64);

impl Moment {
    fn now() -> Self {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        let (origin, now) = (*ORIGIN, Instant::now());
        // A paused clock can be on either side of it. Wrapping cancels out in `seconds_since`.
        match now.checked_duration_since(origin) {
            Some(after) => Self(after.as_nanos() as i64),
            None => Self(((origin - now).as_nanos() as i64).wrapping_neg()),
        }
    }

    fn seconds_since(self) -> f64 {
        Self::now().0.wrapping_sub(self.0).max(0) as f64 / 1e9
    }
}

/// How a call ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Value,
    Error,
    Cancel,
}

/// One call in one layer. Dropped before it ends, it counts as cancelled.
pub(crate) struct Call(Option<(Arc<Series>, Moment)>);

impl Call {
    pub(crate) const UNMETERED: Self = Self(None);

    pub(super) fn begin(series: Arc<Series>) -> Self {
        series.calls.increment(1);
        series.in_progress.increment(1.0);
        Self(Some((series, Moment::now())))
    }

    #[inline]
    pub(crate) fn is_metered(&self) -> bool {
        self.0.is_some()
    }

    /// Runs one poll of the call under tokio's budget, and ends the call if that gives an outcome or panics.
    #[inline]
    pub(crate) fn watch<T, E>(
        &mut self,
        waker: &Waker,
        poll: impl FnOnce(&mut Self) -> Poll<Result<T, E>>,
    ) -> Poll<Result<T, E>> {
        struct EndOnDrop<'a>(&'a mut Call, Option<Ending>);

        impl Drop for EndOnDrop<'_> {
            #[inline]
            fn drop(&mut self) {
                if let Some(ending) = self.1 {
                    self.0.end(ending);
                }
            }
        }

        let mut guard = EndOnDrop(self, Some(Ending::Error));
        let polled = crate::coop::poll(waker, || poll(guard.0));
        guard.1 = match &polled {
            Poll::Pending => None,
            Poll::Ready(Ok(_)) => Some(Ending::Value),
            Poll::Ready(Err(_)) => Some(Ending::Error),
        };
        polled
    }

    /// Only the first ending counts.
    #[inline]
    pub(crate) fn end(&mut self, ending: Ending) {
        if self.is_metered() {
            self.record(ending);
        }
    }

    fn record(&mut self, ending: Ending) {
        let Some((series, began)) = self.0.take() else { return };
        match ending {
            Ending::Value => {}
            Ending::Error => series.errors.increment(1),
            Ending::Cancel => series.cancels.increment(1),
        }
        series.seconds.increment(began.seconds_since());
        series.in_progress.decrement(1.0);
    }

    /// Counts what this kind of layer counts: a retry or an expiry.
    pub(crate) fn count_event(&self) {
        if let Some((series, _)) = &self.0 {
            series.own.events.increment(1);
        }
    }

    pub(crate) fn cancel_for_shutdown(&mut self) {
        tracing::debug!("cancelled by shutdown");
        if let Some((series, _)) = &self.0 {
            recorder::counter(names::SHUTDOWN_CANCEL, None, &series.executor).increment(1);
        }
        self.end(Ending::Cancel);
    }

    pub(crate) fn gauges(&self) -> Gauges {
        Gauges(self.0.as_ref().map(|(series, _)| Arc::clone(series)))
    }
}

/// The gauges that only some kinds of layer have.
pub(crate) struct Gauges(Option<Arc<Series>>);

impl Gauges {
    /// Counts a call as queued, backing off or pending.
    pub(crate) fn waiting(&self) -> Level {
        Level::raise(self.0.as_ref().map(|series| &series.own.waiting))
    }

    /// Counts a job as active.
    pub(crate) fn active(&self) -> Level {
        Level::raise(self.0.as_ref().map(|series| &series.own.active))
    }

    /// Times a back-off.
    pub(crate) fn stopwatch(self) -> Stopwatch {
        Stopwatch::start(self.0)
    }
}

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        self.end(Ending::Cancel);
    }
}

/// Holds a gauge one higher. Boxed, to keep the futures that carry it small.
#[derive(Default)]
pub(crate) struct Level(Option<Box<Gauge>>);

impl Level {
    pub(super) fn raise(gauge: Option<&Gauge>) -> Self {
        Self(gauge.inspect(|gauge| gauge.increment(1.0)).cloned().map(Box::new))
    }
}

impl Drop for Level {
    #[inline]
    fn drop(&mut self) {
        if let Some(gauge) = &self.0 {
            gauge.decrement(1.0);
        }
    }
}

/// Adds its lifetime to the layer's own sum of seconds.
pub(crate) struct Stopwatch(Option<(Arc<Series>, Moment)>);

impl Stopwatch {
    pub(super) fn start(series: Option<Arc<Series>>) -> Self {
        Self(series.map(|series| (series, Moment::now())))
    }

    pub(crate) fn count_failure(&self) {
        if let Some((series, _)) = &self.0 {
            series.own.failed_events.increment(1);
        }
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        if let Some((series, began)) = &self.0 {
            series.own.seconds.increment(began.seconds_since());
        }
    }
}
