//! The timer that never allocates.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use super::{Timer, is_reachable};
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
        Self { is_real_time: runtime::is_lent(), ..Self::at(runtime::now().checked_add(wait)) }
    }

    fn due(&self) -> Option<Instant> {
        let due = self.sleep.as_ref().map(Sleep::deadline).or(self.at)?;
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
        if let Some(at) = this.at.take().filter(is_reachable) {
            let needs_watchdog = *this.on_watchdog
                && !runtime::own().is_some_and(|own| runtime::keeps_own_time(&own));
            let _runtime = runtime::enter(needs_watchdog.then(runtime::watchdog));
            this.sleep.set(Some(if *this.is_real_time {
                sleep(real_time_until(at))
            } else {
                sleep_until(at)
            }));
        }
        this.sleep.as_pin_mut().map_or(Poll::Pending, |sleep| sleep.poll(cx))
    }
}

fn real_time_until(at: Instant) -> Duration {
    at.into_std().saturating_duration_since(std::time::Instant::now())
}
