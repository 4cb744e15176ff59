//! The future that enforces a deadline.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use super::{
    Progress, Refusal, Signal, Timed, current_deadline, deadline_has_passed, tighten_deadline,
};
use crate::time::Timer;

/// A [`Timed`] whose expiry is the current deadline for its work. The work is not started once the
/// deadline has passed.
#[pin_project]
pub(crate) struct UnderDeadline<F, A> {
    #[pin]
    timed: Timed<F, A>,
    has_started: bool,
    /// Whether the caller set the deadline. Its expiry then says nothing about the service, and is
    /// signalled as a refusal.
    is_set_by_caller: bool,
}

impl<F, A> UnderDeadline<F, A> {
    /// Creates the future. `work` is `None` if it was never created because the deadline had
    /// passed.
    #[inline]
    pub(crate) fn new(timer: A, work: Option<F>, is_set_by_caller: bool) -> Self {
        let timed = Timed { timer, work, fair_polling: Default::default() };
        Self { timed, has_started: false, is_set_by_caller }
    }
}

impl<F, A: Timer> UnderDeadline<F, A> {
    /// Returns whether this deadline is earlier than the one around it.
    pub(crate) fn is_earliest(&self) -> bool {
        self.timed.timer.due().is_some_and(|own| current_deadline().is_none_or(|outer| own < outer))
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
        if output.is_none() && *this.is_set_by_caller {
            return Progress::Done(None, Signal::refused(Refusal::OutOfTime)).report();
        }
        Poll::Ready(output)
    }
}
