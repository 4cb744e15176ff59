//! The alarm that never allocates.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tokio::time::{Instant, Sleep, sleep_until};

use super::{Alarm, is_reachable};
use crate::runtime;

#[pin_project]
pub(crate) struct Timer {
    at: Option<Instant>,
    #[pin]
    sleep: Option<Sleep>,
}

impl Alarm for Timer {
    fn at(at: Option<Instant>) -> Self {
        Self { at, sleep: None }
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
            let _runtime = runtime::enter(None);
            this.sleep.set(Some(sleep_until(at)));
        }
        this.sleep.as_pin_mut().map_or(Poll::Pending, |sleep| sleep.poll(cx))
    }
}
