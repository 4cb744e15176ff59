//! The wall clock, as far ahead as tokio's paused clock has run.

use std::time::{Duration, Instant, SystemTime};

pub(crate) struct WallClock {
    real: Instant,
    tokios: tokio::time::Instant,
}

// The clocks are read in an order that can only make `now` too low, so that nothing starts early.
impl WallClock {
    pub(crate) fn new() -> Self {
        Self { real: Instant::now(), tokios: tokio::time::Instant::now() }
    }

    pub(crate) fn now(&self) -> SystemTime {
        let (wall, tokios, real) = (SystemTime::now(), self.tokios.elapsed(), self.real.elapsed());
        wall + tokios - real
    }

    /// `None` once `time` has come.
    pub(crate) fn until(&self, time: SystemTime) -> Option<Duration> {
        time.duration_since(self.now()).ok().filter(|left| !left.is_zero())
    }
}
