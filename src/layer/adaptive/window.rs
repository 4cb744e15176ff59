//! Measures a batch of calls that began one after another.
//!
//! A window goes through three phases:
//!
//! 1. It opens with its first call, and takes every call that begins.
//! 2. It is full once it has enough calls and has been open for long enough. It then waits for its
//!    calls to end, and calls that begin meanwhile belong to no window.
//! 3. It is read when they have ended or have taken too long, and then restarts empty.
//!
//! Calls are chosen by when they begin. Those that merely end in some span of time would include
//! too many quick ones while the load rises, and too many slow ones while it falls.

use std::time::Duration;

use crate::{layer::health::Health, time::Moment};

/// The fewest calls in a window. With fewer, two or three stray errors would look like many.
const FEWEST_CALLS: f64 = 30.0;

/// The most calls that a window asks for. This bounds the wait for a reading, however much
/// latencies differ.
const MOST_CALLS: f64 = 200.0;

/// Between those bounds, a window asks for enough calls that the relative standard error of the
/// typical latency is about this.
const PRECISION: f64 = 0.15;

/// A window stays open for a round trip, and at least this long, so that one stall of a thread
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
    /// The share of the `outcomes` that are failures.
    pub(super) errors: f64,
    /// The share of the `outcomes` that are failures slow enough to be timeouts.
    pub(super) slow_errors: f64,
    /// The number of successes and failures.
    pub(super) outcomes: f64,
    /// The average number of calls in flight.
    pub(super) in_flight: f64,
    /// How often every slot was taken, from 0 to 1.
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
    /// How many calls give `PRECISION`, going by the spread of the last reading.
    wanted_calls: f64,
    /// The mean latency of the last reading.
    round_trip: Duration,
    /// Twice the latency of a recent slow call. It shrinks by a quarter with each window.
    longest_wait: Duration,
    opened: Option<Moment>,
    filled: Option<Moment>,
    sums: Sums,
}

#[derive(Default)]
struct Sums {
    begun: f64,
    unfinished: f64,
    /// This and `at_limit` are sums of what each call found as it began.
    in_flight: f64,
    at_limit: f64,
    /// This and `seconds_at_limit` sum the same two over time, since the first calls of a batch
    /// find nothing in flight. A reading takes the higher of the two averages.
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
    /// Counts a call that begins if `calls` is 1, and takes it back if `calls` is -1.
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
    /// Empties the window. Its calls that are still in flight no longer count.
    pub(super) fn restart(&mut self) {
        self.id += 1;
        self.opened = None;
        self.filled = None;
        self.sums = Sums::default();
    }

    /// Notes the latency of any call that ends, whether or not it is in this window.
    pub(super) fn note_time(&mut self, took: Duration) {
        self.longest_wait = self.longest_wait.max(took.saturating_mul(2));
    }

    pub(super) fn is_full(&self) -> bool {
        self.filled.is_some()
    }

    /// Accounts for a span of time in which no call began or ended.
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

    /// Restarts the window if it is over, and returns its reading. Returns `None` if it is not
    /// over, or if too few calls succeeded.
    pub(super) fn read_if_over(&mut self, now: Moment) -> Option<Reading> {
        let waited = now.since(self.filled?);
        let sums = &mut self.sums;
        let mean =
            (sums.success_seconds / sums.successes.max(1.0)).max(self.round_trip.as_secs_f64());
        let patience = (PATIENCE * mean).max(self.longest_wait.as_secs_f64());
        // A mean of 0 says that no latency is known yet, so there is no telling what is too long.
        if sums.unfinished > 0.0 && (mean == 0.0 || waited.as_secs_f64() <= patience) {
            return None;
        }
        // Each unfinished call has run for at least `waited`. Leaving these calls out would make
        // the service look faster than it is.
        sums.add_latency(waited, sums.unfinished);
        let log = sums.logs / sums.timed;
        let outcomes = sums.successes + sums.errors;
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
            // The standard error is `spread / sqrt(calls)`. This solves that for the calls.
            self.wanted_calls = (spread / PRECISION).powi(2).min(MOST_CALLS);
            self.round_trip = Duration::from_secs_f64(mean);
        }
        self.longest_wait = self.longest_wait.mul_f64(0.75);
        self.restart();
        reading
    }
}
