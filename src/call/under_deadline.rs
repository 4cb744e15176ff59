//! The future that keeps a deadline.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use super::{Progress, Refusal, Signal, Timed, deadline_has_passed, tighten_deadline};
use crate::time::Timer;

/// As [`Timed`], with the timer's time known to the work, which is not started after it.
#[pin_project]
pub(crate) struct UnderDeadline<F, A> {
    #[pin]
    timed: Timed<F, A>,
    has_started: bool,
    is_callers: bool,
}

impl<F, A> UnderDeadline<F, A> {
    /// No `work` is made if the deadline has passed already. The expiry of one that `is_callers`
    /// says nothing about the service.
    #[inline]
    pub(crate) fn new(timer: A, work: Option<F>, is_callers: bool) -> Self {
        let timed = Timed { timer, work, fair_polling: Default::default() };
        Self { timed, has_started: false, is_callers }
    }
}

impl<F: Future, A: Timer> Future for UnderDeadline<F, A> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let _deadline = tighten_deadline(self.timed.timer.due());
        let this = self.project();
        if !std::mem::replace(this.has_started, true)
            && (this.timed.work.is_none() || deadline_has_passed())
        {
            this.timed.drop_work();
            return Progress::Done(None, Signal::refused(Refusal::too_late())).report();
        }
        let output = ready!(this.timed.poll(cx));
        if output.is_none() && *this.is_callers {
            return Progress::Done(None, Signal::refused(Refusal::OutOfTime)).report();
        }
        Poll::Ready(output)
    }
}
