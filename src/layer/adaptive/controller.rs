//! Finds a service's limit from the latency and the errors of its calls.
//!
//! Calls are judged a window at a time, and only by those that began in it. While their mean
//! latency is near the baseline, the limit grows; beyond that it falls towards what would bring the
//! latency back. Samples under load cannot tell a slower service from a fuller one, and a baseline
//! made of them drifts upwards. So it is measured afresh now and then, at half the limit.

use std::{ops::RangeInclusive, time::Duration};

use crate::time::Moment;

const FIRST_LIMIT: f64 = 20.0;

/// How much slower than the baseline calls may be before the limit stops growing freely.
const TOLERANCE: f64 = 1.25;

/// What an overload error leaves of the limit.
const CUT: f64 = 0.9;

const WINDOWS_BETWEEN_PROBES: u32 = 30;

pub(super) struct Controller {
    pub(super) range: RangeInclusive<usize>,
    limit: f64,
    /// It returns to this unused, or rare errors under light load would wear the limit away.
    initial: f64,
    /// In seconds.
    baseline: Option<f64>,
    stage: Stage,
    window: Window,
    /// The number of the next call, and of the first one after the last cut.
    next_call: u64,
    first_after_cut: u64,
    in_flight: usize,
}

enum Stage {
    Steady {
        windows_left: u32,
        highest_limit: f64,
    },
    /// At half the limit, after a window with this mean latency.
    Probing {
        mean_before: f64,
    },
}

#[derive(Default)]
struct Window {
    first_call: u64,
    began: Option<Moment>,
    successes: u32,
    seconds: f64,
    most_in_flight: usize,
}

/// One call, from its admission.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    number: u64,
    began: Moment,
}

impl Window {
    /// The mean latency, once there is enough to go by. A low limit or thin traffic gives few calls.
    fn mean(&self, limit: usize, now: Moment) -> Option<f64> {
        let (age, mean) = (now.since(self.began?), self.seconds / f64::from(self.successes));
        let enough =
            if age >= Duration::from_secs(10) { 5 } else { limit.saturating_mul(5).min(50) };
        (self.successes as usize >= enough && age.as_secs_f64() >= (4.0 * mean).max(1.0))
            .then_some(mean)
    }
}

impl Controller {
    pub(super) fn new(range: RangeInclusive<usize>) -> Self {
        let limit = FIRST_LIMIT.clamp(*range.start() as f64, *range.end() as f64);
        Self {
            range,
            limit,
            initial: limit,
            baseline: None,
            stage: Stage::Steady { windows_left: WINDOWS_BETWEEN_PROBES, highest_limit: limit },
            window: Window::default(),
            next_call: 0,
            first_after_cut: 0,
            in_flight: 0,
        }
    }

    pub(super) fn begin_at(&mut self, limit: usize) {
        (self.limit, self.initial) = (limit as f64, limit as f64);
        self.stage =
            Stage::Steady { windows_left: WINDOWS_BETWEEN_PROBES, highest_limit: self.limit };
    }

    /// The limit to apply.
    pub(super) fn limit(&self) -> usize {
        let share = if matches!(self.stage, Stage::Probing { .. }) { 0.5 } else { 1.0 };
        ((self.limit * share) as usize).clamp(*self.range.start(), *self.range.end())
    }

    pub(super) fn begin(&mut self, now: Moment) -> Sample {
        self.in_flight += 1;
        self.window.began.get_or_insert(now);
        self.window.most_in_flight = self.window.most_in_flight.max(self.in_flight);
        self.next_call += 1;
        Sample { number: self.next_call - 1, began: now }
    }

    pub(super) fn end(&mut self) {
        self.in_flight -= 1;
    }

    /// The calls that were under way at a cut say nothing of the limit since.
    pub(super) fn overloaded(&mut self, sample: Sample) {
        if sample.number >= self.first_after_cut {
            self.first_after_cut = self.next_call;
            self.set_limit(self.limit * CUT);
            // A fall that errors caused casts no doubt on the baseline.
            if let Stage::Steady { highest_limit, .. } = &mut self.stage {
                *highest_limit = self.limit;
            }
        }
    }

    pub(super) fn succeeded(&mut self, sample: Sample, now: Moment) {
        if sample.number < self.window.first_call {
            return;
        }
        self.window.successes = self.window.successes.saturating_add(1);
        self.window.seconds += now.since(sample.began).as_secs_f64();
        if let Some(mean) = self.window.mean(self.limit(), now) {
            self.judge(mean);
            self.window = Window { first_call: self.next_call, ..Window::default() };
        }
    }

    fn judge(&mut self, mean: f64) {
        match self.stage {
            // Half the calls took about half the time, so they were still waiting for each other.
            Stage::Probing { mean_before }
                if mean < 0.6 * mean_before
                    && self.limit() > *self.range.start()
                    && self.is_in_use() =>
            {
                self.set_limit(self.limit / 2.0);
                self.stage = Stage::Probing { mean_before: mean };
            }
            Stage::Probing { .. } => {
                self.baseline = Some(mean);
                self.stage = Stage::Steady {
                    windows_left: WINDOWS_BETWEEN_PROBES,
                    highest_limit: self.limit,
                };
            }
            Stage::Steady { windows_left, highest_limit } => {
                let is_slow = self.adjust(mean);
                // If halving the limit has not brought the latency back, the baseline is in doubt.
                self.stage = if windows_left == 0 || (is_slow && self.limit <= highest_limit / 2.0)
                {
                    Stage::Probing { mean_before: mean }
                } else {
                    Stage::Steady {
                        windows_left: windows_left - 1,
                        highest_limit: highest_limit.max(self.limit),
                    }
                };
            }
        }
    }

    /// Says whether the calls were far slower than the baseline.
    fn adjust(&mut self, mean: f64) -> bool {
        // Only a clear fall lowers it, or the luckiest window would set it.
        let baseline =
            self.baseline.filter(|baseline| mean * TOLERANCE >= *baseline).unwrap_or(mean);
        self.baseline = Some(baseline);
        let (limit, room) = (self.limit, self.limit.sqrt());
        let gradient =
            if mean <= TOLERANCE * baseline { 1.0 } else { (TOLERANCE * baseline / mean).max(0.5) };
        let next = if gradient == 1.0 {
            limit + room
        } else {
            0.8 * limit + 0.2 * (gradient * limit + room)
        };
        self.set_limit(if self.is_in_use() { next } else { next.min(limit.max(self.initial)) });
        gradient == 0.5
    }

    fn is_in_use(&self) -> bool {
        2 * self.window.most_in_flight >= self.limit()
    }

    fn set_limit(&mut self, limit: f64) {
        self.limit = limit.clamp(*self.range.start() as f64, *self.range.end() as f64);
    }
}
