//! A percentile of the recent calls' latency.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::time::{Moment, Window};

const WINDOW: Duration = Duration::from_secs(30);
const LEAST_SAMPLES: u64 = 100;

/// Working it out takes microseconds, so not every call does.
const KEPT_FOR: Duration = Duration::from_millis(100);

pub(super) struct Latencies {
    percentile: f64,
    window: Window<Micros, 6>,
    /// The last answer, and until when it holds.
    kept: Option<(Duration, Moment)>,
}

/// To 1%. It grows as needed.
struct Micros(Histogram<u32>);

impl Default for Micros {
    fn default() -> Self {
        Self(Histogram::new(2).expect("two digits are allowed"))
    }
}

impl Latencies {
    pub(super) fn new(percentile: f64) -> Self {
        Self { percentile, window: Window::default(), kept: None }
    }

    pub(super) fn record(&mut self, began: Moment, now: Moment) {
        let micros = now.since(began).as_nanos().div_ceil(1000) as u64;
        self.window.advance(now, WINDOW).0.record(micros).expect("it grows as needed");
    }

    /// `None` while there are too few samples.
    pub(super) fn percentile(&mut self, now: Moment) -> Option<Duration> {
        if self.kept.is_none_or(|(_, until)| until <= now) {
            self.window.advance(now, WINDOW);
            self.kept = self.work_out().map(|latency| (latency, now + KEPT_FOR));
        }
        self.kept.map(|(latency, _)| latency)
    }

    fn work_out(&self) -> Option<Duration> {
        let slices = self.window.slices();
        (slices.iter().map(|slice| slice.0.len()).sum::<u64>() >= LEAST_SAMPLES).then(|| {
            let mut all = Micros::default();
            slices.iter().for_each(|slice| all.0 += &slice.0);
            Duration::from_micros(all.0.value_at_quantile(self.percentile))
        })
    }
}
