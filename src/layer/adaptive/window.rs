//! Measures a batch of calls that began one after another.
//!
//! A window is read when its calls have ended. The calls that merely end in some span of time would
//! have too many quick ones while the load rises, and too many slow ones while it falls.

use std::time::Duration;

use crate::{layer::health::Health, time::Moment};

/// With fewer, two or three stray errors would look like many.
const FEWEST_CALLS: f64 = 30.0;

/// Bounds the wait for a reading, however much the times of calls differ.
const MOST_CALLS: f64 = 200.0;

/// Between those, a window takes as many calls as give the typical latency to about this share.
const PRECISION: f64 = 0.15;

/// It also takes calls for a round trip, and at least this long, so that one stall of a thread
/// cannot fill it.
const SHORTEST: Duration = Duration::from_millis(50);

/// Seconds that are added to each latency. Smaller differences come from timers and threads.
const RESOLUTION: f64 = 0.001;

/// After this many mean latencies, calls that have not ended count with the time so far. A window
/// waits longer if calls are known to take longer.
const PATIENCE: f64 = 30.0;

/// A failure that took this many usual latencies is taken for a timeout.
const SLOW: f64 = 2.0;

/// If a smaller share of the calls succeeded, the service is down rather than slow.
const LEAST_SUCCESSES: f64 = 0.1;

/// What a window found. Times are in seconds.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// The geometric mean of the latencies. A queue shows in it much sooner than in the mean, which
    /// a few slow calls rule.
    pub(super) typical: f64,
    /// The standard deviation of their logarithms.
    pub(super) spread: f64,
    /// The number of calls that those two come from.
    pub(super) timed: f64,
    /// The mean latency of the successes alone.
    pub(super) mean: f64,
    /// Shares of the `outcomes`.
    pub(super) errors: f64,
    pub(super) slow_errors: f64,
    pub(super) outcomes: f64,
    /// How many calls were in flight.
    pub(super) in_flight: f64,
    /// How often every slot was taken.
    pub(super) at_limit: f64,
}

impl Reading {
    /// The standard error of `typical`, as a share of it.
    pub(super) fn noise(&self) -> f64 {
        self.spread / self.timed.sqrt()
    }
}

/// What one call has added to a window as it began.
#[derive(Clone, Copy)]
pub(super) struct WindowEntry {
    window_id: u64,
    in_flight: f64,
    at_limit: f64,
}

#[derive(Default)]
pub(super) struct Window {
    /// This rises with each restart, so that earlier calls do not count in the new window.
    id: u64,
    wanted_calls: f64,
    round_trip: Duration,
    /// Twice the time of a recent slow call.
    longest_wait: Duration,
    opened: Option<Moment>,
    filled: Option<Moment>,
    sums: Sums,
}

#[derive(Default)]
struct Sums {
    begun: f64,
    unfinished: f64,
    in_flight: f64,
    at_limit: f64,
    /// The same two over time, since the first calls of a batch find nothing in flight.
    call_seconds: f64,
    seconds_at_limit: f64,
    seconds: f64,
    successes: f64,
    errors: f64,
    slow_errors: f64,
    success_seconds: f64,
    timed: f64,
    logs: f64,
    squared_logs: f64,
}

impl Sums {
    fn count_begun(&mut self, entry: WindowEntry, calls: f64) {
        self.begun += calls;
        self.unfinished += calls;
        self.in_flight += calls * entry.in_flight;
        self.at_limit += calls * entry.at_limit;
    }

    fn add_latency(&mut self, took: Duration, calls: f64) {
        let log = (took.as_secs_f64() + RESOLUTION).ln();
        self.timed += calls;
        self.logs += calls * log;
        self.squared_logs += calls * log * log;
    }
}

impl Window {
    /// Forgets its calls, also those in flight.
    pub(super) fn restart(&mut self) {
        self.id += 1;
        (self.opened, self.filled, self.sums) = (None, None, Sums::default());
    }

    /// For every call that ends, in this window or not.
    pub(super) fn note_time(&mut self, took: Duration) {
        self.longest_wait = self.longest_wait.max(took.saturating_mul(2));
    }

    pub(super) fn is_full(&self) -> bool {
        self.filled.is_some()
    }

    /// For each span in which no call began or ended.
    pub(super) fn pass(&mut self, span: Duration, in_flight: usize, limit: usize) {
        if self.opened.is_some() && !self.is_full() {
            let seconds = span.as_secs_f64();
            self.sums.seconds += seconds;
            self.sums.call_seconds += seconds * in_flight as f64;
            self.sums.seconds_at_limit += seconds * f64::from(in_flight >= limit);
        }
    }

    /// Adds a call that begins, unless the window is full.
    pub(super) fn add(
        &mut self,
        now: Moment,
        in_flight: usize,
        limit: usize,
    ) -> Option<WindowEntry> {
        if self.is_full() {
            return None;
        }
        let entry = WindowEntry {
            window_id: self.id,
            in_flight: in_flight as f64,
            at_limit: f64::from(in_flight >= limit),
        };
        self.sums.count_begun(entry, 1.0);
        let age = now.since(*self.opened.get_or_insert(now));
        if self.has_enough_calls() && age >= self.round_trip.max(SHORTEST) {
            self.filled = Some(now);
        }
        Some(entry)
    }

    fn has_enough_calls(&self) -> bool {
        self.sums.begun >= self.wanted_calls.max(FEWEST_CALLS)
    }

    pub(super) fn has(&self, entry: WindowEntry) -> bool {
        entry.window_id == self.id
    }

    /// Undoes `add`. A window that is left with too few calls takes more.
    pub(super) fn withdraw(&mut self, entry: WindowEntry) {
        if self.has(entry) {
            self.sums.count_begun(entry, -1.0);
            if !self.has_enough_calls() {
                self.filled = None;
            }
        }
    }

    /// Notes the end of one of its calls. One that failed or was dropped has a latency only if it
    /// was slow: quick refusals must not make an overloaded service look fast.
    pub(super) fn record(&mut self, took: Duration, health: Health, usual: Option<f64>) {
        let is_slow = usual.is_some_and(|usual| took.as_secs_f64() > SLOW * usual);
        let sums = &mut self.sums;
        sums.unfinished -= 1.0;
        if health == Health::Good || is_slow {
            sums.add_latency(took, 1.0);
        }
        match health {
            Health::Good => {
                sums.successes += 1.0;
                sums.success_seconds += took.as_secs_f64() + RESOLUTION;
            }
            Health::Bad => {
                sums.errors += 1.0;
                sums.slow_errors += f64::from(is_slow);
            }
            Health::Abandoned | Health::Unknown => {}
        }
    }

    /// Once it is over, begins anew. Gives the reading, unless too few calls succeeded.
    pub(super) fn read_if_over(&mut self, now: Moment) -> Option<Reading> {
        let (waited, sums) = (now.since(self.filled?), &mut self.sums);
        let mean =
            (sums.success_seconds / sums.successes.max(1.0)).max(self.round_trip.as_secs_f64());
        let patience = (PATIENCE * mean).max(self.longest_wait.as_secs_f64());
        if sums.unfinished > 0.0 && (mean == 0.0 || waited.as_secs_f64() <= patience) {
            return None;
        }
        sums.add_latency(waited, sums.unfinished);
        let (log, outcomes) = (sums.logs / sums.timed, sums.successes + sums.errors);
        let reading = (sums.successes > LEAST_SUCCESSES * sums.begun).then(|| Reading {
            typical: log.exp(),
            spread: (sums.squared_logs / sums.timed - log * log).max(0.0).sqrt(),
            mean: sums.success_seconds / sums.successes,
            timed: sums.timed,
            errors: sums.errors / outcomes,
            slow_errors: sums.slow_errors / outcomes,
            outcomes,
            in_flight: (sums.in_flight / sums.begun).max(sums.call_seconds / sums.seconds),
            at_limit: (sums.at_limit / sums.begun).max(sums.seconds_at_limit / sums.seconds),
        });
        if let Some(Reading { spread, mean, .. }) = reading {
            self.wanted_calls = (spread / PRECISION).powi(2).min(MOST_CALLS);
            self.round_trip = Duration::from_secs_f64(mean);
        }
        self.longest_wait = self.longest_wait.mul_f64(0.75);
        self.restart();
        reading
    }
}
