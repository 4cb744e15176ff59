//! Shares tokio's cooperative budget with other tasks, and among the children of one future.
//!
//! tokio gives a task a number of units for each poll. Once they are consumed, its channels, timers
//! and sockets return `Pending` even if they are ready, so that the task yields. The rules here
//! follow from that:
//!
//! 1. A `Pending` under an exhausted budget says nothing about the future, so nothing is concluded
//!    from it, and no child is polled until there is budget for it. The one exception is
//!    [`cancel::needs_whole_poll`].
//! 2. Our futures consume a unit when they complete, so a loop over ready calls still yields.
//!    Nested futures that complete in the same poll consume one unit together.
//! 3. A child that exhausts the budget in every poll must not starve its siblings, such as the
//!    timer of its timeout. [`FairPolling`] and [`SetMember`] refund what such a child consumed.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project::pin_project;
use tokio::task::coop::{RestoreOnPending, has_budget_remaining, poll_proceed};

use super::cancel;
use crate::util::{Scoped, scoped};

scoped! {
    /// Whether a future that has just completed has consumed a unit. The future around it reads
    /// this, so that it does not consume another.
    BudgetConsumed: bool = false;
}

/// Takes one unit, or arranges for `waker` to be woken if there is none.
///
/// Unless `made_progress` is called on the guard, dropping it restores the budget to what it was
/// before this call. That also undoes all that was consumed in between, which is how refunds work.
#[inline]
fn take_unit(waker: &Waker) -> Poll<RestoreOnPending> {
    poll_proceed(&mut Context::from_waker(waker))
}

/// Returns `Ready` if a future may be polled now. It consumes nothing.
#[inline]
fn poll_budget(waker: &Waker) -> Poll<()> {
    if has_budget_remaining() { Poll::Ready(()) } else { poll_spent_budget(waker) }
}

#[cold]
fn poll_spent_budget(waker: &Waker) -> Poll<()> {
    if cancel::needs_whole_poll() {
        return Poll::Ready(());
    }
    // The inner futures are not polled, so one that may refuse a cancel cannot say so. Assume that
    // there is one, or the handle would drop it without asking.
    cancel::respond(cancel::CancelResponse::AskFirst);
    // There is no unit to take. Trying makes tokio wake the task after it has yielded.
    take_unit(waker).map(drop)
}

/// Runs one poll of a public future.
///
/// The future consumes its unit when it completes rather than before it is polled, so that nested
/// futures cannot use up the budget on their way down. Those that complete in the same poll consume
/// one unit together.
#[inline]
pub(crate) fn poll<T>(waker: &Waker, poll: impl FnOnce() -> Poll<T>) -> Poll<T> {
    ready!(begin_poll(waker));
    let polled = poll();
    if polled.is_ready() {
        consume_once();
    }
    polled
}

/// Begins the poll of a future. Returns `Pending` if the budget is exhausted.
#[inline(always)]
pub(super) fn begin_poll(waker: &Waker) -> Poll<()> {
    ready!(poll_budget(waker));
    BudgetConsumed::set(false);
    Poll::Ready(())
}

/// Consumes a unit for a future that has completed, unless an inner future has just done so.
#[inline(always)]
pub(super) fn consume_once() {
    if !BudgetConsumed::replace(true)
        && let Poll::Ready(unit) = take_unit(Waker::noop())
    {
        unit.made_progress();
    }
}

/// Polls the children of a future in a fixed order, so that the first wins a tie, without letting
/// one starve the others.
///
/// Each poll of the parent is a round. If a child exhausts the budget, the later ones are skipped
/// and the task yields. The same could happen in every round, so the next one has refunds: a child
/// that stays pending gives back what it consumed, and the next child starts with the same budget.
#[derive(Default)]
pub(crate) struct FairPolling {
    /// Whether the last round skipped a child for lack of budget.
    was_cut_short: bool,
}

impl FairPolling {
    /// Begins a round, which has refunds only if the last one was cut short.
    #[inline]
    pub(crate) fn round(&mut self) -> FairPoll<'_> {
        FairPoll { refunds: std::mem::take(&mut self.was_cut_short), fair_polling: self }
    }
}

/// One round of [`FairPolling`].
pub(crate) struct FairPoll<'a> {
    fair_polling: &'a mut FairPolling,
    /// Whether a child that stays pending gives back the budget that it consumed.
    refunds: bool,
}

impl FairPoll<'_> {
    /// Polls `child` if there is budget. Otherwise skips it, and turns refunds on for the next
    /// round.
    #[inline]
    pub(crate) fn poll<T>(&mut self, waker: &Waker, child: impl FnOnce() -> Poll<T>) -> Poll<T> {
        if poll_budget(waker).is_pending() {
            self.fair_polling.was_cut_short = true;
            return Poll::Pending;
        }
        self.poll_first(waker, child)
    }

    /// Polls `child` without checking the budget, which the caller has just done.
    #[inline]
    pub(crate) fn poll_first<T>(
        &mut self,
        waker: &Waker,
        child: impl FnOnce() -> Poll<T>,
    ) -> Poll<T> {
        // If the child is pending, `ready!` drops this guard, and that is the refund. A child that
        // completes is not refunded.
        let refund = self.refunds.then(|| take_unit(waker));
        let output = ready!(child());
        if let Some(Poll::Ready(unit)) = refund {
            unit.made_progress();
        }
        Poll::Ready(output)
    }
}

/// A child in a set such as `FuturesUnordered`, which polls whichever children are woken and does
/// not stop when the budget is exhausted.
///
/// Once the child has been left pending with no budget, it is refunded whenever that happens again,
/// so that the children polled after it can make progress.
#[pin_project]
pub(crate) struct SetMember<A> {
    #[pin]
    future: A,
    refunds: bool,
}

impl<A> SetMember<A> {
    pub(crate) fn new(future: A) -> Self {
        Self { future, refunds: false }
    }
}

impl<A: Future> Future for SetMember<A> {
    type Output = A::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<A::Output> {
        let this = self.project();
        // The guard of the second unit is kept, and that of the first is dropped at once, which
        // restores both units. So the child starts with the whole budget, however deeply sets are
        // nested. A refund restores all but one unit, so the budget still runs out in the end.
        let refund = this.refunds.then(|| {
            let _first = take_unit(Waker::noop());
            take_unit(Waker::noop())
        });
        let polled = this.future.poll(cx);
        if polled.is_pending() && !has_budget_remaining() {
            // The guard, if there is one, makes the refund when it is dropped on return.
            *this.refunds = true;
        } else if let Some(Poll::Ready(unit)) = refund {
            unit.made_progress();
        }
        polled
    }
}
