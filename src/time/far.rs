//! Keeps times that are far away from tokio.
//!
//! Its timer wheel spans two years. Before 1.54, a sleep beyond that can hold back other timers,
//! and one at the end of time keeps the runtime from stopping. So a long wait is slept a year at a
//! time, and one of over a century is never.

use std::{
    pin::Pin,
    sync::LazyLock,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep};

const YEAR: Duration = Duration::from_secs(365 * 86_400);
const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);

/// Spares nearly every timer a look at the clock.
#[inline]
fn is_surely_near(at: Instant) -> bool {
    static UNTIL: LazyLock<Instant> = LazyLock::new(|| (std::time::Instant::now() + YEAR).into());
    at < *UNTIL
}

/// When the first sleep of a wait until `at` ends. `None` is never.
#[inline]
pub(super) fn first_stop(at: Instant) -> Option<Instant> {
    if is_surely_near(at) {
        return Some(at);
    }
    let now = Instant::now();
    (at.saturating_duration_since(now) <= CENTURY).then(|| at.min(now + YEAR))
}

/// Polls a `sleep` that ends at `at` or earlier, and moves it on until it has reached `at`.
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
