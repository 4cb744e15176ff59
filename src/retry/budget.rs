//! A cap on retries that many calls share.
//!
//! The budget counts calls and retries for each of the last ten seconds. A retry is paid for by the
//! current second's floor if any of that is left, and otherwise by the ratio.
//!
//! Invariants:
//! 1. A retry is counted against the floor or against the ratio, never both.
//! 2. A retry is checked and counted under one lock, so concurrent calls cannot overspend.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    time::{Moment, Window},
    util::Mutex,
};

const SECONDS: usize = 10;
const WINDOW: Duration = Duration::from_secs(SECONDS as u64);

/// Caps retries at a ratio of recent calls plus a floor, so that an outage is not multiplied.
///
/// Clones share one budget. A call counts for ten seconds from the end of its first attempt. When
/// the budget is spent, a failed attempt's error is returned.
///
/// Keep `ratio` times your call rate, plus the floor, below what the service has to spare. With
/// more retries than that, its queue never drains after an outage.
///
/// ```
/// use taskwright::{Backoff, RetryBudget};
///
/// // One retry for every fifty calls, and one a second whatever the traffic.
/// let policy = Backoff::default().budget(RetryBudget::new(0.02, 1));
/// ```
#[derive(Clone)]
pub struct RetryBudget {
    ratio: f64,
    floor_per_second: u32,
    window: Arc<Mutex<Window<SecondCounts, SECONDS>>>,
}

#[derive(Clone, Copy, Default)]
struct SecondCounts {
    calls: u64,
    retries_by_ratio: u64,
    retries_by_floor: u32,
}

impl RetryBudget {
    /// Allows `ratio` retries for each call, and `floor_per_second` more in every second.
    ///
    /// # Panics
    ///
    /// If `ratio` is negative or not finite.
    #[track_caller]
    pub fn new(ratio: f64, floor_per_second: u32) -> Self {
        assert!(
            ratio.is_finite() && ratio >= 0.0,
            "a retry budget's ratio must be finite and not negative, got {ratio}"
        );
        Self { ratio, floor_per_second, window: Arc::new(Mutex::new(Window::default())) }
    }

    pub(crate) fn count_call(&self, now: Moment) {
        self.window.lock().advance(now, WINDOW).calls += 1;
    }

    /// Counts one retry if the budget allows it, and returns whether it does.
    pub(crate) fn try_spend(&self) -> bool {
        let now = Moment::now();
        let mut window = self.window.lock();
        let second = window.advance(now, WINDOW);
        if second.retries_by_floor < self.floor_per_second {
            second.retries_by_floor += 1;
            return true;
        }
        let calls: u64 = window.slices().iter().map(|second| second.calls).sum();
        let spent: u64 = window.slices().iter().map(|second| second.retries_by_ratio).sum();
        // Divide rather than multiply: 29.0 / 100.0 <= 0.29, but 0.29 * 100.0 rounds to just below
        // 29. With no calls the quotient is infinite, so nothing is allowed.
        let allowed = (spent + 1) as f64 / calls as f64 <= self.ratio;
        if allowed {
            window.advance(now, WINDOW).retries_by_ratio += 1;
        }
        allowed
    }
}

impl fmt::Debug for RetryBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RetryBudget")
            .field("ratio", &self.ratio)
            .field("floor_per_second", &self.floor_per_second)
            .finish_non_exhaustive()
    }
}
