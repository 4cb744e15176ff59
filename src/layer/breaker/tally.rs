//! The recent outcomes of a closed circuit, and whether they are bad enough to open it.

use std::time::Duration;

use crate::time::{Moment, Window};

pub(super) struct Thresholds {
    pub(super) failure_ratio: f64,
    pub(super) min_calls: u32,
    pub(super) window: Duration,
    pub(super) consecutive: Option<u32>,
    pub(super) min_outage: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Tally {
    window: Window<Counts, 10>,
    /// The failures since the last success, or since [`Self::end_run`]. Slow or rare calls may
    /// never put `min_calls` into the window, so this run is judged by the same thresholds.
    run: Counts,
    /// When the first failure of `run` ended. It is stale while the run is empty.
    run_began: Option<Moment>,
    /// The failures since the last success. They are counted only if `consecutive` is set.
    in_a_row: u32,
    /// When the last failure will have left the window. After that, a success needs no sum over it.
    clean_at: Option<Moment>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) calls: u32,
    pub(super) failures: u32,
    /// The change in the number of calls that are still in flight although a later one has ended.
    ///
    /// Such calls count as successes meanwhile. Errors can come much sooner than answers, so at the
    /// start of a burst they are the only outcomes, and would look like a total failure.
    overtaken: i32,
}

impl Counts {
    pub(super) fn all_failed(calls: u32) -> Self {
        Self { calls, failures: calls, overtaken: 0 }
    }

    #[inline]
    fn add(&mut self, other: Self) {
        self.calls = self.calls.saturating_add(other.calls);
        self.failures = self.failures.saturating_add(other.failures);
        self.overtaken = self.overtaken.saturating_add(other.overtaken);
    }

    /// Returns whether there are enough calls, and a large enough share of them failed.
    fn is_over(self, thresholds: &Thresholds) -> bool {
        let all = f64::from(self.calls) + f64::from(self.overtaken.max(0));
        self.calls >= thresholds.min_calls
            && f64::from(self.failures) / all >= thresholds.failure_ratio
    }
}

impl Tally {
    pub(super) fn has_failures_in_a_row(&self) -> bool {
        self.in_a_row > 0
    }

    #[inline]
    pub(super) fn has_failures(&self, now: Moment) -> bool {
        self.clean_at.is_some_and(|at| now <= at)
    }

    pub(super) fn end_run(&mut self) {
        self.run = Counts::default();
    }

    /// Records an outcome. If the circuit has to open, returns the counts that are the reason.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        failed: bool,
        overtaken: i32,
        thresholds: &Thresholds,
        now: Moment,
    ) -> Option<Counts> {
        let call = Counts { calls: 1, failures: failed.into(), overtaken };
        self.window.advance(now, thresholds.window).add(call);
        if failed {
            if self.run.calls == 0 {
                self.run_began = Some(now);
            }
            self.run.add(call);
            self.clean_at = Some(now + thresholds.window);
            self.in_a_row += u32::from(thresholds.consecutive.is_some());
        } else {
            self.run = Counts::default();
            self.in_a_row = 0;
        }
        if self.has_failures(now) { self.counts_over(thresholds, now) } else { None }
    }

    /// Returns the first counts that reach a threshold: those of the window, of the run, or of the
    /// failures in a row. None does before the run has lasted for `min_outage`.
    fn counts_over(&self, thresholds: &Thresholds, now: Moment) -> Option<Counts> {
        if let Some(min_outage) = thresholds.min_outage {
            let run_began = self.run_began.filter(|_| self.run.calls > 0)?;
            if now.since(run_began) < min_outage {
                return None;
            }
        }
        let mut window = Counts::default();
        for slice in self.window.slices() {
            window.add(*slice);
        }
        let in_a_row = thresholds.consecutive.filter(|threshold| self.in_a_row >= *threshold);
        let over = [window, self.run].into_iter().find(|counts| counts.is_over(thresholds));
        over.or(in_a_row.map(Counts::all_failed))
    }
}
