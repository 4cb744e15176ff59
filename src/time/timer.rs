//! The alarm that never allocates.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tokio::{
    runtime::Handle,
    time::{Instant, Sleep, sleep_until},
};

use super::{Alarm, is_reachable};
use crate::runtime;

#[pin_project]
pub(crate) struct Timer {
    at: Option<Instant>,
    watchful: bool,
    #[pin]
    sleep: Option<Sleep>,
}

impl Timer {
    /// For the limits of shutdown and close, which must hold even if a task blocks its thread.
    pub(crate) fn watchful(wait: Duration) -> Self {
        Self { watchful: true, ..Self::after(wait) }
    }
}

impl Alarm for Timer {
    fn at(at: Option<Instant>) -> Self {
        Self { at, watchful: false, sleep: None }
    }

    fn armed_for(&self) -> Option<Instant> {
        self.sleep.as_ref().map(Sleep::deadline)
    }

    fn stop(mut self: Pin<&mut Self>) {
        self.set(Self::at(None));
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        if let Some(at) = this.at.take().filter(is_reachable) {
            let aside =
                *this.watchful && !Handle::try_current().is_ok_and(|own| runtime::can_pause(&own));
            let _runtime = runtime::enter(aside.then(runtime::watchdog));
            this.sleep.set(Some(sleep_until(at)));
        }
        this.sleep.as_pin_mut().map_or(Poll::Pending, |sleep| sleep.poll(cx))
    }
}
