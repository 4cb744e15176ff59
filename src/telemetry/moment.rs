//! An instant in one word, since every layer's future carries one.

use std::sync::LazyLock;

use tokio::time::Instant;

/// Nanoseconds from an origin.
#[derive(Clone, Copy)]
pub(super) struct Moment(i64);

impl Moment {
    pub(super) fn now() -> Self {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        let (origin, now) = (*ORIGIN, Instant::now());
        // A paused clock can be on either side of it. Wrapping cancels out in a difference.
        match now.checked_duration_since(origin) {
            Some(after) => Self(after.as_nanos() as i64),
            None => Self(((origin - now).as_nanos() as i64).wrapping_neg()),
        }
    }

    pub(super) fn seconds_since(self, earlier: Self) -> f64 {
        self.0.wrapping_sub(earlier.0).max(0) as f64 / 1e9
    }

    /// In either direction, since two runtimes need not agree on the time.
    pub(super) fn nanos_apart(self, other: Self) -> u64 {
        self.0.wrapping_sub(other.0).unsigned_abs()
    }
}
