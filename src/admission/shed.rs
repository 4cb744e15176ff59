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
    /// When the queue ceased to be empty. It is `NEVER` while the queue is empty.
    filled_at: Moment,
}

impl Shed {
    #[track_caller]
    pub(crate) fn new(target: Duration, interval: Duration) -> Self {
        assert!(!interval.is_zero(), "shed needs an interval longer than 0, got {interval:?}");
        assert!(
            target <= interval,
            "shed needs a target no longer than its interval, got {target:?} and {interval:?}"
        );
        Self { target, interval, filled_at: Moment::NEVER }
    }

    /// Returns whether the queue is a standing one. Call this before each change to the queue,
    /// and again after one that [found it empty](Self::was_empty).
    pub(super) fn check(&mut self, is_empty: bool) -> bool {
        // Most calls find the queue empty, and need not read the clock under its lock.
        if is_empty {
            self.filled_at = Moment::NEVER;
            return false;
        }
        let now = Moment::now();
        self.filled_at = self.filled_at.min(now);
        now.since(self.filled_at) > self.interval
    }

    /// Whether the queue was empty at the last [`check`](Self::check).
    pub(super) fn was_empty(&self) -> bool {
        self.filled_at == Moment::NEVER
    }

    /// Returns how long a call that joins the queue now may wait.
    pub(super) fn longest_wait(&self, is_standing: bool) -> Duration {
        if is_standing { self.target } else { self.interval }
    }
}
