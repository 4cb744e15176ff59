//! Sets the adaptive limit as calls begin and end.
//!
//! The limit follows the demand quickly: it doubles in a round trip while it is in use, and falls
//! while every call fails. Above it lies a ceiling that `search.rs` moves slowly, one window of
//! calls at a time. A single outage leaves the ceiling alone, so the limit recovers soon after it.
//!
//! Invariants:
//! 1. Each [`Sample`] from `begin` goes to either `finish` or `withdraw`, once.
//! 2. `pass_until` runs before each change of `in_flight`, so that the window's averages over time
//!    are exact.
//! 3. Only a call that began after the last cut can cause another, so failures cut the limit at
//!    most once in a round trip.

use std::{ops::RangeInclusive, time::Duration};

use super::{
    search::Search,
    window::{Window, WindowEntry},
};
use crate::{layer::health::Health, time::Moment};

const FIRST_LIMIT: usize = 20;

/// A success that took more than this many usual latencies adds less than one to the limit.
/// Otherwise a small service would be overloaded before a window could show it.
const PROMPT_LATENCIES: f64 = 1.5;

/// The cut for a run of failures that stray errors hardly ever reach. It also applies to a shorter
/// run that is as long as the limit.
const FAILING: Cut = Cut { failures: 8, factor: 0.9 };

/// The cut for a run of failures that is long enough to be an outage.
const OUTAGE: Cut = Cut { failures: 30, factor: 0.5 };

/// This many usual latencies with no call in flight are a pause in the traffic.
const PAUSE_LATENCIES: u32 = 10;

/// After `failures` failures in a row, the limit is multiplied by `factor` in each round trip.
struct Cut {
    failures: u32,
    factor: f64,
}

pub(super) struct Controller {
    pub(super) range: RangeInclusive<usize>,
    limit: f64,
    /// The limit returns to this even if it is not in use.
    first_limit: f64,
    search: Search,
    window: Window,
    in_flight: usize,
    /// When `in_flight` last changed.
    last_change: Moment,
    failures_in_a_row: u32,
    /// The number that the next call will get.
    next_call: u64,
    /// The number of the first call that began after the last cut.
    first_after_cut: u64,
}

/// One call, from the time at which the service got it.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    number: u64,
    began: Moment,
    /// What the call added to the window, or `None` if the window was full.
    in_window: Option<WindowEntry>,
}

impl Sample {
    /// Backdates a call that is counted a little later than it began.
    pub(super) fn since(self, began: Moment) -> Self {
        Self { began, ..self }
    }
}

impl Controller {
    pub(super) fn new(range: RangeInclusive<usize>) -> Self {
        let limit = FIRST_LIMIT.clamp(*range.start(), *range.end()) as f64;
        Self {
            search: Search::new(*range.start(), *range.end()),
            range,
            limit,
            first_limit: limit,
            window: Window::default(),
            in_flight: 0,
            last_change: Moment::NEVER,
            failures_in_a_row: 0,
            next_call: 0,
            first_after_cut: 0,
        }
    }

    pub(super) fn begin_at(&mut self, limit: usize) {
        self.limit = limit as f64;
        self.first_limit = limit as f64;
    }

    /// Begins at the top of the range. Unlike with `begin_at`, calls that get slow are still noticed
    /// at a low load, and the limit does not jump back to the top after an outage.
    #[cfg(feature = "reqwest-013")]
    pub(super) fn open_fully(&mut self) {
        self.limit = *self.range.end() as f64;
    }

    /// Changes the top of the range. A limit that was at the top stays there.
    #[cfg(feature = "reqwest-013")]
    pub(super) fn set_max_limit(&mut self, max_limit: usize) {
        let was_at_top = self.limit >= *self.range.end() as f64;
        self.range = *self.range.start()..=max_limit;
        self.first_limit = FIRST_LIMIT.min(max_limit) as f64;
        self.search.set_max_limit(max_limit);
        let limit = if was_at_top { max_limit as f64 } else { self.limit };
        self.limit = limit.min(self.search.ceiling());
    }

    /// The limit to apply. It can change with `begin` and with `finish`.
    pub(super) fn limit(&self) -> usize {
        // A dip is a window that tries a lower limit. That limit applies only while the window is
        // taking calls, not while it waits for them to end.
        let dip = self.search.dip().filter(|_| !self.window.is_full());
        let limit = dip.map_or(self.limit, |dip| dip.min(self.limit));
        (limit as usize).clamp(*self.range.start(), *self.range.end())
    }

    pub(super) fn begin(&mut self, now: Moment) -> Sample {
        if self.in_flight == 0 && self.is_slow(now.since(self.last_change) / PAUSE_LATENCIES) {
            self.search.note_pause();
        }
        self.pass_until(now);
        self.in_flight += 1;
        self.next_call += 1;
        let in_window = self.window.add(now, self.in_flight, self.limit());
        Sample { number: self.next_call - 1, began: now, in_window }
    }

    /// Undoes `begin`, for a call that turns out to wait in a queue further in.
    pub(super) fn withdraw(&mut self, sample: Sample, now: Moment) {
        self.pass_until(now);
        self.in_flight -= 1;
        if let Some(entry) = sample.in_window {
            self.window.withdraw(entry);
        }
    }

    pub(super) fn finish(&mut self, sample: Sample, now: Moment, health: Health) {
        self.pass_until(now);
        let took = now.since(sample.began);
        match health {
            Health::Good => self.succeeded(took),
            Health::Bad => self.failed(sample, took),
            // With a deadline and no timeout, slow calls that are abandoned are the only sign of
            // overload.
            Health::Abandoned if self.is_slow(took) => self.failed(sample, took),
            Health::Abandoned | Health::Unknown => {}
        }
        self.in_flight -= 1;
        self.window.note_time(took);
        if sample.in_window.is_some_and(|entry| self.window.has(entry)) {
            self.window.record(took, health, self.search.usual_latency());
        }
        if let Some(reading) = self.window.read_if_over(now) {
            self.search.judge(reading, self.first_limit);
        }
        self.limit = self.limit.min(self.search.ceiling()).max(*self.range.start() as f64);
    }

    /// Adds the time since `in_flight` last changed to the window.
    fn pass_until(&mut self, now: Moment) {
        let span = now.since(std::mem::replace(&mut self.last_change, now));
        self.window.pass(span, self.in_flight, self.limit());
    }

    /// Returns whether `took` is above the usual latency. It is false while that is unknown.
    fn is_slow(&self, took: Duration) -> bool {
        self.search.usual_latency().is_some_and(|usual| took.as_secs_f64() > usual)
    }

    fn succeeded(&mut self, took: Duration) {
        if std::mem::take(&mut self.failures_in_a_row) >= OUTAGE.failures {
            // The outage is over. The calls in the window measured the outage, not the load.
            self.window.restart();
            self.limit = self.limit.max(self.first_limit);
        } else if 2.0 * self.in_flight as f64 > self.limit || self.limit < self.first_limit {
            // Adding one for each success doubles the limit in a round trip. It grows only while
            // over half of it is in use, or to get back to where it began.
            let share = |usual: f64| (PROMPT_LATENCIES * usual / took.as_secs_f64()).min(1.0);
            self.limit += self.search.usual_latency().map_or(1.0, share);
        }
    }

    fn failed(&mut self, sample: Sample, took: Duration) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        let run = self.failures_in_a_row;
        // Slow failures may be timeouts from overload, which quick ones are not.
        if run == OUTAGE.failures && self.is_slow(took) {
            self.search.note_outage(self.limit);
        }
        // Calls that were in flight at the last cut say nothing about the lowered limit.
        if (run >= FAILING.failures || f64::from(run) >= self.limit)
            && sample.number >= self.first_after_cut
        {
            self.first_after_cut = self.next_call;
            self.limit *= if run >= OUTAGE.failures { OUTAGE.factor } else { FAILING.factor };
        }
    }
}
