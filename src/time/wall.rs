//! The wall clock, adjusted by however far tokio's clock has moved apart from real time. So a test
//! that advances a paused clock advances this one too.

use std::time::{Duration, Instant, SystemTime};

pub(crate) struct WallClock {
    real_start: Instant,
    tokio_start: tokio::time::Instant,
}

// The clocks are read in an order that can only make `now` too low, so that nothing starts early.
impl WallClock {
    pub(crate) fn new() -> Self {
        Self { real_start: Instant::now(), tokio_start: tokio::time::Instant::now() }
    }

    pub(crate) fn now(&self) -> SystemTime {
        let wall = SystemTime::now();
        let tokio_elapsed = self.tokio_start.elapsed();
        let real_elapsed = self.real_start.elapsed();
        wall + tokio_elapsed - real_elapsed
    }

    /// Returns the time left until `time`, or `None` once it has come.
    pub(crate) fn until(&self, time: SystemTime) -> Option<Duration> {
        time.duration_since(self.now()).ok().filter(|left| !left.is_zero())
    }
}
