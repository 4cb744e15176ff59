//! Keeps deadlines in the far future away from tokio.
//!
//! tokio's timer wheel spans two years. Before tokio 1.54, a sleep beyond that can hold back other
//! timers, and one at the end of time keeps the runtime from stopping. So a long wait is slept a
//! year at a time, and a wait of over a century is treated as endless.

use std::{
    pin::Pin,
    sync::LazyLock,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep};

const YEAR: Duration = Duration::from_secs(365 * 86_400);
const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);

/// Returns whether `at` is within a year of this function's first call, which spares nearly every
/// timer a reading of the clock.
#[inline]
fn is_surely_near(at: Instant) -> bool {
    static UNTIL: LazyLock<Instant> = LazyLock::new(|| (std::time::Instant::now() + YEAR).into());
    at < *UNTIL
}

/// Returns when the first sleep of a wait until `at` ends, or `None` if the wait is endless.
#[inline]
pub(super) fn first_deadline(at: Instant) -> Option<Instant> {
    if is_surely_near(at) {
        return Some(at);
    }
    let now = Instant::now();
    (at.saturating_duration_since(now) <= CENTURY).then(|| at.min(now + YEAR))
}

/// Polls a `sleep` whose deadline is `at` or earlier. Each time it ends early, it is reset, until
/// it has reached `at`.
#[inline]
pub(super) fn poll_until(
    mut sleep: Pin<&mut Sleep>,
    at: Instant,
    cx: &mut Context<'_>,
) -> Poll<()> {
    loop {
        ready!(sleep.as_mut().poll(cx));
        let reached = sleep.deadline();
        if reached >= at {
            return Poll::Ready(());
        }
        sleep.as_mut().reset(at.min(reached + YEAR));
    }
}
