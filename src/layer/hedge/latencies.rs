//! A percentile of the recent calls' latency.

use std::{collections::VecDeque, time::Duration};

use hdrhistogram::Histogram;

use crate::time::Moment;

const WINDOW: Duration = Duration::from_secs(30);
const MIN_SAMPLES: u64 = 100;

/// Old samples are forgotten a slice at a time. A slice ends when it has both its share of the
/// window and its share of [`MIN_SAMPLES`], so light traffic has a longer window.
const SLICES: u32 = 6;

/// Computing the percentile takes microseconds, so the result is reused for this long.
const CACHE_FOR: Duration = Duration::from_millis(100);

pub(super) struct Latencies {
    percentile: f64,
    /// The newest slice is last.
    slices: VecDeque<Slice>,
    last_sample: Moment,
    cached: Option<CachedPercentile>,
}

struct Slice {
    began: Moment,
    /// Latencies in microseconds, to a precision of 1%.
    samples: Histogram<u32>,
}

#[derive(Clone, Copy)]
struct CachedPercentile {
    latency: Duration,
    valid_until: Moment,
}

/// Returns an empty histogram that grows as needed.
fn histogram() -> Histogram<u32> {
    Histogram::new(2).expect("two digits are allowed")
}

impl Latencies {
    pub(super) fn new(percentile: f64) -> Self {
        Self { percentile, slices: VecDeque::new(), last_sample: Moment::LONG_AGO, cached: None }
    }

    pub(super) fn record(&mut self, began: Moment, now: Moment) {
        self.forget_if_idle(began);
        self.last_sample = now;
        let is_complete = |slice: &Slice| {
            now.since(slice.began) >= WINDOW / SLICES
                && slice.samples.len() >= MIN_SAMPLES / u64::from(SLICES - 1)
        };
        if self.slices.back().is_none_or(is_complete) {
            if self.slices.len() == SLICES as usize {
                self.slices.pop_front();
            }
            self.slices.push_back(Slice { began: now, samples: histogram() });
        }
        let micros = now.since(began).as_nanos().div_ceil(1000) as u64;
        let newest = self.slices.back_mut().expect("there is a slice");
        newest.samples.record(micros).expect("it grows as needed");
    }

    /// Returns the latency at the percentile, or `None` while there are too few samples.
    pub(super) fn percentile(&mut self, now: Moment) -> Option<Duration> {
        if self.cached.is_none_or(|cached| cached.valid_until <= now) {
            self.forget_if_idle(now);
            self.cached = self
                .compute()
                .map(|latency| CachedPercentile { latency, valid_until: now + CACHE_FOR });
        }
        self.cached.map(|cached| cached.latency)
    }

    /// Forgets all samples if there was none for a whole window before `until`.
    fn forget_if_idle(&mut self, until: Moment) {
        if until.since(self.last_sample) > WINDOW {
            self.slices.clear();
        }
    }

    fn compute(&self) -> Option<Duration> {
        if self.slices.iter().map(|slice| slice.samples.len()).sum::<u64>() < MIN_SAMPLES {
            return None;
        }
        let mut all = histogram();
        for slice in &self.slices {
            all += &slice.samples;
        }
        Some(Duration::from_micros(all.value_at_quantile(self.percentile)))
    }
}
