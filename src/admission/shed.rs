//! Tells a passing burst from a standing queue, and keeps the second short.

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

    /// Says whether the queue stands. For each change to it, just before.
    pub(super) fn check(&mut self, is_empty: bool, now: Moment) -> bool {
        self.empty_at = if is_empty { now } else { self.empty_at.min(now) };
        now.since(self.empty_at) > self.interval
    }

    pub(super) fn longest_wait(&self, queue_stands: bool) -> Duration {
        if queue_stands { self.target } else { self.interval }
    }
}
