//! Races work against a timer. Timeouts and deadlines are built on this.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use super::{
    budget::{FairPoll, FairPolling},
    expiry,
};
use crate::{
    time::{InlineTimer, Timer},
    util::{coop, polled_after_completion},
};

/// Polls `work` and then the timer. Returns `None` if the work is still pending when the time is
/// up.
#[inline(always)]
pub(crate) fn poll_race<A: Timer, T>(
    timer: Pin<&mut A>,
    fair_polling: &mut FairPolling,
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<Option<T>> {
    // Most work completes in its first poll, when the timer is not armed yet, so that poll skips
    // the scope.
    let scope = timer.is_armed().then(|| timer.due().map(expiry::TimeoutScope::new)).flatten();
    let mut round = fair_polling.round();
    if let Poll::Ready(output) = round.poll_first(cx.waker(), || work(cx)) {
        return Poll::Ready(Some(output));
    }
    poll_timer(timer, scope, round, cx).map(|()| None)
}

/// Returns `Ready` if the time is up. It is called when the work has stayed pending.
#[inline(never)]
fn poll_timer(
    mut timer: Pin<&mut impl Timer>,
    scope: Option<expiry::TimeoutScope>,
    mut round: FairPoll<'_>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    // A queued call may have been held back for this timeout, and is waiting to be dropped.
    if scope.is_some_and(|scope| scope.must_fire()) {
        return Poll::Ready(());
    }
    round.poll(cx.waker(), || coop::without_budget(cx, |cx| timer.as_mut().poll(cx)))
}

/// A future that returns the work's output, or drops the work and returns `None` when the time is
/// up. Ready work wins a tie.
#[pin_project]
pub(crate) struct Timed<F, A = InlineTimer> {
    #[pin]
    pub(super) timer: A,
    #[pin]
    pub(super) work: Option<F>,
    pub(super) fair_polling: FairPolling,
}

impl<F, A> Timed<F, A> {
    #[inline]
    pub(crate) fn new(timer: A, work: F) -> Self {
        Self { timer, work: Some(work), fair_polling: FairPolling::default() }
    }

    pub(super) fn drop_work(self: Pin<&mut Self>) {
        self.project().work.set(None);
    }
}

impl<F: Future, A: Timer> Future for Timed<F, A> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(work) = this.work.as_mut().as_pin_mut() else { polled_after_completion() };
        let output =
            ready!(poll_race(this.timer.as_mut(), this.fair_polling, cx, |cx| work.poll(cx)));
        if output.is_some() {
            this.work.set(None);
        } else {
            expiry::drop_for_timeout(|| this.work.set(None));
        }
        this.timer.stop();
        Poll::Ready(output)
    }
}
