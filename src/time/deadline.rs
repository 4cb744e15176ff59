//! The deadline in the context, and the future that keeps one.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;
use tokio::time::Instant;

use super::{Timed, Timer};
use crate::call::{Refusal, context};

#[inline]
pub(crate) fn deadline_in_force() -> Option<Instant> {
    context::with(|context| context.deadline.get())
}

/// For work that is about to start, which it must not if this is true.
#[inline]
pub(crate) fn deadline_has_passed() -> bool {
    deadline_in_force().is_some_and(|at| at <= Instant::now())
}

#[inline]
pub(crate) fn check_deadline() -> Result<(), Refusal> {
    if deadline_has_passed() { Err(Refusal::TooLate) } else { Ok(()) }
}

/// Puts `at` in force, whatever was, until the guard is dropped.
#[inline]
pub(crate) fn replace_deadline(at: Option<Instant>) -> impl Sized {
    context::set(|context| &context.deadline, at)
}

/// Puts `at` in force, unless an earlier one is, until the guard is dropped.
#[inline]
pub(crate) fn tighten_deadline(at: Option<Instant>) -> impl Sized {
    replace_deadline(deadline_in_force().into_iter().chain(at).min())
}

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
        let timed = Timed { timer, work, turns: Default::default() };
        Self { timed, has_started: false, is_callers }
    }
}

impl<F: Future, A: Timer> Future for UnderDeadline<F, A> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (outer, own) = (deadline_in_force(), self.timed.timer.due());
        let _deadline = tighten_deadline(own);
        let polled = self.poll_in_force(cx);
        if own.is_some_and(|own| outer.is_none_or(|outer| own < outer)) {
            Refusal::keep_too_late_inside();
        }
        polled
    }
}

impl<F: Future, A: Timer> UnderDeadline<F, A> {
    #[inline]
    fn poll_in_force(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<F::Output>> {
        let this = self.project();
        if !std::mem::replace(this.has_started, true)
            && (this.timed.work.is_none() || deadline_has_passed())
        {
            Refusal::TooLate.tell();
            this.timed.project().work.set(None);
            return Poll::Ready(None);
        }
        let output = ready!(this.timed.poll(cx));
        if output.is_none() && *this.is_callers {
            Refusal::OutOfTime.tell();
        }
        Poll::Ready(output)
    }
}
