//! The timer that never allocates, because it holds tokio's `Sleep` inline.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tokio::time::{Instant, Sleep, sleep_until};

use super::{Timer, far};
use crate::util::runtime;

#[pin_project]
pub(crate) struct InlineTimer {
    /// The deadline, or `None` for never.
    at: Option<Instant>,
    /// Whether to sleep on the watchdog thread's runtime, unless the current one keeps its own
    /// time.
    on_watchdog: bool,
    /// Whether `at` was computed from the real clock. A timer that is made on a pool's thread
    /// cannot know which runtime will poll it, so the first poll converts `at` to that runtime's
    /// clock.
    is_real_time: bool,
    /// `None` until the first poll.
    #[pin]
    sleep: Option<Sleep>,
}

impl InlineTimer {
    /// Makes the timer fire even if a task blocks the runtime's thread or the runtime has no
    /// timers. The time limits of shutdown and close need that.
    pub(crate) fn on_watchdog(self) -> Self {
        Self { on_watchdog: true, ..self }
    }

    /// Falls back to the watchdog if the runtime has no timers. This is for the crate's own tasks,
    /// where tokio's panic about that would reach nobody.
    pub(crate) fn even_without_timers(self) -> Self {
        Self { on_watchdog: !runtime::has_timers(&runtime::current()), ..self }
    }
}

impl Timer for InlineTimer {
    fn at(at: Option<Instant>) -> Self {
        Self { at, on_watchdog: false, is_real_time: false, sleep: None }
    }

    fn after(wait: Duration) -> Self {
        Self { is_real_time: runtime::is_borrowed(), ..Self::at(runtime::now().checked_add(wait)) }
    }

    fn due(&self) -> Option<Instant> {
        let due = self.at?;
        if self.is_real_time && !self.is_armed() {
            Instant::now().checked_add(real_time_until(due))
        } else {
            Some(due)
        }
    }

    fn is_armed(&self) -> bool {
        self.sleep.is_some()
    }

    fn stop(mut self: Pin<&mut Self>) {
        self.set(Self::at(None));
    }
}

impl Future for InlineTimer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        // The first poll creates the sleep. A deadline that is too far away is left as `None`.
        if this.sleep.is_none()
            && let Some(at) = this.at.take().filter(|at| far::first_deadline(*at).is_some())
        {
            let needs_watchdog = *this.on_watchdog
                && !runtime::own().is_some_and(|own| runtime::keeps_own_time(&own));
            let _runtime = runtime::enter(needs_watchdog.then(runtime::watchdog));
            let at = if *this.is_real_time { Instant::now() + real_time_until(at) } else { at };
            *this.at = Some(at);
            this.sleep.set(far::first_deadline(at).map(sleep_until));
        }
        match (this.sleep.as_pin_mut(), *this.at) {
            (Some(sleep), Some(at)) => far::poll_until(sleep, at, cx),
            _ => Poll::Pending,
        }
    }
}

fn real_time_until(at: Instant) -> Duration {
    at.into_std().saturating_duration_since(std::time::Instant::now())
}
