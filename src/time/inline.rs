//! The timer that never allocates.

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
    at: Option<Instant>,
    on_watchdog: bool,
    /// Made on a pool's thread, which cannot know whose clock will run it.
    is_real_time: bool,
    #[pin]
    sleep: Option<Sleep>,
}

impl InlineTimer {
    /// For the limits of shutdown and close, which must hold even if a task blocks its thread or
    /// the runtime has no timers.
    pub(crate) fn on_watchdog(self) -> Self {
        Self { on_watchdog: true, ..self }
    }

    /// For one of the crate's own tasks, whose panic would not tell anybody why.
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
        if this.sleep.is_none()
            && let Some(at) = this.at.take().filter(|at| far::first_stop(*at).is_some())
        {
            let needs_watchdog = *this.on_watchdog
                && !runtime::own().is_some_and(|own| runtime::keeps_own_time(&own));
            let _runtime = runtime::enter(needs_watchdog.then(runtime::watchdog));
            let at = if *this.is_real_time { Instant::now() + real_time_until(at) } else { at };
            *this.at = Some(at);
            this.sleep.set(far::first_stop(at).map(sleep_until));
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
