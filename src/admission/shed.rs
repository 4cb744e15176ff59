//! Load shedding in the manner of CoDel: tells a passing burst from a standing queue.
//!
//! A queue that empties now and then is absorbing bursts, and its calls may wait for up to
//! `interval`. One that has not been empty for a whole `interval` is a *standing queue*, which only
//! adds delay. Its calls may wait only for the shorter `target`.

use std::time::Duration;

use crate::time::Moment;

#[derive(Clone, Copy)]
pub(crate) struct Shed {
    target: Duration,
    interval: Duration,
    /// When the queue was last seen empty.
    empty_at: Moment,
}

impl Shed {
    #[track_caller]
    pub(crate) fn new(target: Duration, interval: Duration) -> Self {
        assert!(!interval.is_zero(), "shed needs an interval longer than 0, got {interval:?}");
        assert!(
            target <= interval,
            "shed needs a target no longer than its interval, got {target:?} and {interval:?}"
        );
        Self { target, interval, empty_at: Moment::NEVER }
    }

    /// Returns whether the queue is a standing one. Call this just before each change to the queue.
    pub(super) fn check(&mut self, is_empty: bool, now: Moment) -> bool {
        self.empty_at = if is_empty { now } else { self.empty_at.min(now) };
        now.since(self.empty_at) > self.interval
    }

    /// Returns how long a call that joins the queue now may wait.
    pub(super) fn longest_wait(&self, is_standing: bool) -> Duration {
        if is_standing { self.target } else { self.interval }
    }
}
