//! The one timer and the one deadline future, on tokio's clock.

use std::{
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio::{
    runtime::Handle,
    task::coop,
    time::{Instant, Sleep, sleep_until},
};

use crate::{Fault, opaque::polled_after_completion, runtime};

/// A sleep that costs nothing until it is polled, needs no runtime, and may never end.
#[pin_project]
pub(crate) struct Timer {
    at: Option<Instant>,
    #[pin]
    sleep: Option<Sleep>,
}

impl Timer {
    /// `None` is never.
    #[inline]
    pub(crate) fn at(at: Option<Instant>) -> Self {
        Self { at, sleep: None }
    }

    #[inline]
    pub(crate) fn after(wait: Duration) -> Self {
        Self::at(Instant::now().checked_add(wait))
    }

    /// Polls `work`, and gives `None` if it is still pending when the time is up.
    #[inline]
    pub(crate) fn poll_race<T>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Option<T>> {
        let had_budget = coop::has_budget_remaining();
        if let Poll::Ready(output) = work(cx) {
            return Poll::Ready(Some(output));
        }
        // Work that spends the task's whole budget on every poll must still time out.
        if had_budget && !coop::has_budget_remaining() {
            pin!(coop::unconstrained(self)).poll(cx).map(|()| None)
        } else {
            self.poll(cx).map(|()| None)
        }
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        // tokio rounds a deadline up, which would overflow at the very end of time.
        let reachable = |at: &Instant| at.checked_add(Duration::from_secs(1)).is_some();
        if let Some(at) = this.at.take().filter(reachable) {
            let outside = Handle::try_current().is_err();
            let _runtime = outside.then(|| runtime::background().enter());
            this.sleep.set(Some(sleep_until(at)));
        }
        match this.sleep.as_pin_mut() {
            Some(sleep) => sleep.poll(cx),
            None => Poll::Pending,
        }
    }
}

/// Gives the work's output, or drops the work and gives `TimedOut`. Ready work wins a tie.
#[pin_project]
pub(crate) struct Deadline<F> {
    #[pin]
    timer: Timer,
    #[pin]
    work: Option<F>,
}

impl<F> Deadline<F> {
    #[inline]
    pub(crate) fn new(timer: Timer, work: F) -> Self {
        let work = Some(work);
        Self { timer, work }
    }
}

impl<F: Future> Future for Deadline<F> {
    type Output = Result<F::Output, Fault>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(work) = this.work.as_mut().as_pin_mut() else { polled_after_completion() };
        let output = ready!(this.timer.as_mut().poll_race(cx, |cx| work.poll(cx)));
        this.work.set(None);
        this.timer.project().sleep.set(None);
        Poll::Ready(output.ok_or(Fault::TimedOut))
    }
}
