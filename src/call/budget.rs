//! Shares tokio's budget: with other tasks, and among the children of one future.
//!
//! A future that finds the budget spent is pending whether or not it is ready. So nothing here
//! concludes anything from such a poll, and no child is asked until there is budget for it.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project::pin_project;
use tokio::task::coop::{RestoreOnPending, has_budget_remaining, poll_proceed};

use super::cancel;
use crate::util::{Scoped, scoped};

scoped! {
    /// Whether a future that has just ended has paid. Reaches the one around it.
    BudgetConsumed: bool = false;
}

/// Takes one unit. Dropping the guard puts the budget back to what it was before this call.
#[inline]
fn take_unit(waker: &Waker) -> Poll<RestoreOnPending> {
    poll_proceed(&mut Context::from_waker(waker))
}

#[inline]
fn poll_budget(waker: &Waker) -> Poll<()> {
    if has_budget_remaining() { Poll::Ready(()) } else { poll_spent_budget(waker) }
}

#[cold]
fn poll_spent_budget(waker: &Waker) -> Poll<()> {
    if cancel::needs_whole_poll() {
        return Poll::Ready(());
    }
    // What lies further in has had no chance to say so.
    cancel::respond(cancel::CancelResponse::AskFirst);
    take_unit(waker).map(drop)
}

/// Runs one poll of a public future.
///
/// The future spends its unit after its output rather than before, so that nested futures cannot
/// use up the budget on their way down. Those that end in the same poll spend one unit together.
#[inline]
pub(crate) fn poll<T>(waker: &Waker, poll: impl FnOnce() -> Poll<T>) -> Poll<T> {
    ready!(begin_poll(waker));
    let polled = poll();
    if polled.is_ready() {
        consume_once();
    }
    polled
}

/// Is pending if the budget is spent.
#[inline(always)]
pub(super) fn begin_poll(waker: &Waker) -> Poll<()> {
    ready!(poll_budget(waker));
    BudgetConsumed::set(false);
    Poll::Ready(())
}

/// Spends a unit for a future that has ended, unless one inside it has just done so.
#[inline(always)]
pub(super) fn consume_once() {
    if !BudgetConsumed::replace(true)
        && let Poll::Ready(unit) = take_unit(Waker::noop())
    {
        unit.made_progress();
    }
}

/// Gives children their turns in a fixed order, so that the first wins a tie.
///
/// If one spends the budget, the round ends there. In the next, each gets the whole budget.
#[derive(Default)]
pub(crate) struct FairPolling {
    was_cut_short: bool,
}

impl FairPolling {
    #[inline]
    pub(crate) fn round(&mut self) -> FairPoll<'_> {
        FairPoll { refunds: std::mem::take(&mut self.was_cut_short), fair_polling: self }
    }
}

/// One poll of a future with [`FairPolling`].
pub(crate) struct FairPoll<'a> {
    fair_polling: &'a mut FairPolling,
    refunds: bool,
}

impl FairPoll<'_> {
    #[inline]
    pub(crate) fn poll<T>(&mut self, waker: &Waker, child: impl FnOnce() -> Poll<T>) -> Poll<T> {
        if poll_budget(waker).is_pending() {
            self.fair_polling.was_cut_short = true;
            return Poll::Pending;
        }
        self.poll_first(waker, child)
    }

    /// For the first child, whose parent has just found that there is budget.
    #[inline]
    pub(crate) fn poll_first<T>(
        &mut self,
        waker: &Waker,
        child: impl FnOnce() -> Poll<T>,
    ) -> Poll<T> {
        let refund = self.refunds.then(|| take_unit(waker));
        let output = ready!(child());
        if let Some(Poll::Ready(unit)) = refund {
            unit.made_progress();
        }
        Poll::Ready(output)
    }
}

/// A child in a set that polls whichever is woken, and goes on when the budget is spent. One that
/// has been seen to spend it all gives it back from then on.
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
        // Of two units the first goes back at once, so that sets in sets lose nothing on the way.
        let refund = this.refunds.then(|| {
            let _first = take_unit(Waker::noop());
            take_unit(Waker::noop())
        });
        let polled = this.future.poll(cx);
        if polled.is_pending() && !has_budget_remaining() {
            *this.refunds = true;
        } else if let Some(Poll::Ready(unit)) = refund {
            unit.made_progress();
        }
        polled
    }
}
