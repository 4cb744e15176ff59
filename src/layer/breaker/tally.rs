//! The recent outcomes of a closed circuit, and whether they are bad enough to open it.

use std::time::Duration;

use crate::time::{Moment, Window};

pub(super) struct Thresholds {
    pub(super) failure_ratio: f64,
    pub(super) min_calls: u32,
    pub(super) window: Duration,
    pub(super) consecutive: Option<u32>,
}

#[derive(Default)]
pub(super) struct Tally {
    window: Window<Counts, 10>,
    /// Since the last success, or the last time that the window was empty with no call under way.
    /// Slow or rare calls may never fill the window.
    run: Counts,
    /// Since the last success. Counted only under `consecutive`.
    in_a_row: u32,
    /// The window has no failure from then on.
    clean_at: Option<Moment>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) calls: u32,
    pub(super) failures: u32,
    /// How many more calls are in flight that a later one has overtaken. They count as successes
    /// meanwhile: errors can come much sooner than answers, so at first they are all that ends.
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

    /// Gives the counts for which the circuit is to open, if it is.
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
            self.run.add(call);
            self.clean_at = Some(now + thresholds.window);
            self.in_a_row += u32::from(thresholds.consecutive.is_some());
        } else {
            (self.run, self.in_a_row) = (Counts::default(), 0);
        }
        self.has_failures(now).then(|| self.counts_over(thresholds))?
    }

    fn counts_over(&self, thresholds: &Thresholds) -> Option<Counts> {
        let mut window = Counts::default();
        self.window.slices().iter().for_each(|slice| window.add(*slice));
        let in_a_row = thresholds.consecutive.filter(|most| self.in_a_row >= *most);
        let over = [window, self.run].into_iter().find(|counts| counts.is_over(thresholds));
        over.or(in_a_row.map(Counts::all_failed))
    }
}
