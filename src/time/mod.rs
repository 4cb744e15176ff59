//! Timers on tokio's clock, and the one future that races work against one.

mod deadline;
mod far;
mod inline;
mod moment;
mod overdue;
mod reused;
mod window;

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio::time::Instant;

pub(crate) use self::{
    deadline::{
        UnderDeadline, check_deadline, deadline_has_passed, deadline_in_force, replace_deadline,
        tighten_deadline,
    },
    inline::InlineTimer,
    moment::Moment,
    overdue::{has_held_back, is_overdue},
    reused::ReusedTimer,
    window::Window,
};
use crate::util::{Turns, coop, polled_after_completion, runtime};

/// A sleep that costs nothing until it is polled, needs no runtime, and may never end.
pub(crate) trait Timer: Future<Output = ()> + Sized {
    /// `None` is never.
    fn at(at: Option<Instant>) -> Self;

    fn due(&self) -> Option<Instant>;

    /// Whether it has been polled, and not stopped.
    fn is_armed(&self) -> bool;

    /// Lets go of the runtime's timer.
    fn stop(self: Pin<&mut Self>);

    #[inline]
    fn after(wait: Duration) -> Self {
        Self::at(runtime::now().checked_add(wait))
    }

    /// Polls `work`, and gives `None` if it is still pending when the time is up.
    #[inline]
    fn poll_race<T>(
        mut self: Pin<&mut Self>,
        turns: &mut Turns,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Option<T>> {
        let mut round = turns.round();
        match overdue::watch(self.due().filter(|_| self.is_armed()), || {
            round.poll(cx.waker(), || work(cx))
        }) {
            (Poll::Ready(output), _) => Poll::Ready(Some(output)),
            (Poll::Pending, true) => Poll::Ready(None),
            (Poll::Pending, false) => round
                .poll(cx.waker(), || coop::without_budget(cx, |cx| self.as_mut().poll(cx)))
                .map(|()| None),
        }
    }
}

/// Gives the work's output, or drops the work and gives `None`. Ready work wins a tie.
#[pin_project]
pub(crate) struct Timed<F, A = InlineTimer> {
    #[pin]
    timer: A,
    #[pin]
    work: Option<F>,
    turns: Turns,
}

impl<F, A> Timed<F, A> {
    #[inline]
    pub(crate) fn new(timer: A, work: F) -> Self {
        Self { timer, work: Some(work), turns: Turns::default() }
    }
}

impl<F: Future, A: Timer> Future for Timed<F, A> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(work) = this.work.as_mut().as_pin_mut() else { polled_after_completion() };
        let output = ready!(this.timer.as_mut().poll_race(this.turns, cx, |cx| work.poll(cx)));
        this.work.set(None);
        this.timer.stop();
        Poll::Ready(output)
    }
}
