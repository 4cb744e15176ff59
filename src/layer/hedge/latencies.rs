//! A percentile of the recent calls' latency.

use std::{collections::VecDeque, time::Duration};

use hdrhistogram::Histogram;

use crate::time::Moment;

const WINDOW: Duration = Duration::from_secs(30);
const LEAST_SAMPLES: u64 = 100;

/// The past is forgotten a slice at a time. One ends when it has its share of the time and of the
/// samples, so thin traffic has a longer window.
const SLICES: u32 = 6;

/// Working it out takes microseconds, so not every call does.
const KEPT_FOR: Duration = Duration::from_millis(100);

pub(super) struct Latencies {
    percentile: f64,
    /// When each began, and its microseconds to 1%. The newest is last.
    slices: VecDeque<(Moment, Histogram<u32>)>,
    last_sample: Moment,
    /// The last answer, and until when it holds.
    kept: Option<(Duration, Moment)>,
}

/// It grows as needed.
fn histogram() -> Histogram<u32> {
    Histogram::new(2).expect("two digits are allowed")
}

impl Latencies {
    pub(super) fn new(percentile: f64) -> Self {
        Self { percentile, slices: VecDeque::new(), last_sample: Moment::LONG_AGO, kept: None }
    }

    pub(super) fn record(&mut self, began: Moment, now: Moment) {
        self.forget_if_idle(began);
        self.last_sample = now;
        let is_complete = |(since, samples): &(Moment, Histogram<u32>)| {
            now.since(*since) >= WINDOW / SLICES
                && samples.len() >= LEAST_SAMPLES / u64::from(SLICES - 1)
        };
        if self.slices.back().is_none_or(is_complete) {
            if self.slices.len() == SLICES as usize {
                self.slices.pop_front();
            }
            self.slices.push_back((now, histogram()));
        }
        let micros = now.since(began).as_nanos().div_ceil(1000) as u64;
        let (_, newest) = self.slices.back_mut().expect("there is a slice");
        newest.record(micros).expect("it grows as needed");
    }

    /// `None` while there are too few samples.
    pub(super) fn percentile(&mut self, now: Moment) -> Option<Duration> {
        if self.kept.is_none_or(|(_, until)| until <= now) {
            self.forget_if_idle(now);
            self.kept = self.work_out().map(|latency| (latency, now + KEPT_FOR));
        }
        self.kept.map(|(latency, _)| latency)
    }

    fn forget_if_idle(&mut self, until: Moment) {
        if until.since(self.last_sample) > WINDOW {
            self.slices.clear();
        }
    }

    fn work_out(&self) -> Option<Duration> {
        let slices = || self.slices.iter().map(|(_, samples)| samples);
        (slices().map(Histogram::len).sum::<u64>() >= LEAST_SAMPLES).then(|| {
            let mut all = histogram();
            slices().for_each(|slice| all += slice);
            Duration::from_micros(all.value_at_quantile(self.percentile))
        })
    }
}
