//! Keeps a queued call from starting when its timeout has already expired.
//!
//! A timeout polls its work before its timer, so that a ready outcome wins. When many queued calls
//! expire together, each would therefore hand its slot to the next, which would start only to be
//! dropped. To prevent that:
//!
//! 1. While a timeout with an armed timer polls its work, a [`TimeoutScope`] publishes the earliest
//!    expiry of it and the timeouts around it.
//! 2. A call whose wait is over runs a [`PreStartCheck`]. If that expiry has passed, the call is
//!    *held back*: it sets `has_held_back` and returns `Pending` instead of starting.
//! 3. The flag travels outward as the scopes end. A timeout that sees it and is due fires at once,
//!    even if its timer has not fired yet or the budget is exhausted.

use std::{
    mem,
    task::{Context, Poll},
};

use tokio::time::Instant;

use super::{Refusal, cancel};
use crate::util::{Scoped, coop, scoped};

/// When the earliest of the enclosing timeouts expires.
#[derive(Clone, Copy)]
pub(super) struct Expiry {
    at: Instant,
    /// Whether a call has been held back during this poll of the outermost timeout.
    has_held_back: bool,
}

scoped! {
    /// The expiry of the earliest timeout. It is visible to everything polled inside that timeout.
    pub(super) EarliestTimeout: Option<Expiry> = None;
}

scoped! {
    /// Whether a timeout is dropping its work. It is visible to every destructor that this runs.
    IsDropping: bool = false;
}

/// Runs `drop_work`, which drops the work of an expired timeout, so that destructors can tell why.
#[cold]
pub(super) fn drop_for_timeout(drop_work: impl FnOnce()) {
    let _dropping = IsDropping::scope(true);
    drop_work();
}

/// Returns whether the future that is being dropped is dropped by one of our timeouts or deadlines.
pub(crate) fn is_dropped_by_timeout() -> bool {
    IsDropping::get()
}

/// Makes a timeout visible to its work for the length of one poll.
pub(super) struct TimeoutScope {
    /// When this timeout expires, which may be later than an outer one does.
    at: Instant,
    /// The expiry to restore on drop.
    outer: Option<Expiry>,
}

impl TimeoutScope {
    #[inline]
    pub(super) fn new(at: Instant) -> Self {
        let outer = EarliestTimeout::get();
        let own = Expiry { at, has_held_back: false };
        EarliestTimeout::set(Some(
            outer.map_or(own, |outer| Expiry { at: at.min(outer.at), ..outer }),
        ));
        Self { at, outer }
    }

    /// Returns whether a call has been held back and this timeout is due. If only another timeout
    /// is due, it is that one which fires.
    #[inline]
    pub(super) fn must_fire(&self) -> bool {
        EarliestTimeout::get().is_some_and(|expiry| expiry.has_held_back)
            && self.at <= Instant::now()
    }
}

impl Drop for TimeoutScope {
    #[inline]
    fn drop(&mut self) {
        // Restore the outer time but keep the flag, since the call may have been held back for an
        // outer timeout. The outermost scope clears both.
        let with_current_flag =
            |outer: Expiry| Some(Expiry { at: outer.at, ..EarliestTimeout::get()? });
        EarliestTimeout::set(self.outer.and_then(with_current_flag));
    }
}

/// Decides whether a call that has waited may still start.
#[derive(Default, PartialEq, Eq)]
#[repr(u32)] // Futures that hold a single byte are slower to move.
pub(crate) enum PreStartCheck {
    #[default]
    NotHeldBack,
    /// The call has found its timeout expired once, and has given the timeout a chance to drop it.
    HeldBack,
}

impl PreStartCheck {
    /// Makes the check for a call that begins to wait now.
    pub(crate) fn new() -> Self {
        // This creates the abort flag. The handle only receives it when a poll returns, and must
        // have it before the poll in which the wait ends.
        cancel::abort_flag();
        Self::default()
    }

    /// Returns whether [`poll`](Self::poll) would let the call start now. It changes nothing.
    pub(crate) fn would_pass(&self) -> bool {
        cancel::abort_flag().is_none_or(|flag| !flag.is_raised())
            && EarliestTimeout::get().is_none_or(|expiry| expiry.at > Instant::now())
    }

    /// Returns `Ready(Ok)` if the call may start, and `Pending` if its handle or a timeout is about
    /// to drop it. Refuses the call if the expired timeout turns out to be unable to drop it.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if cancel::abort_flag().is_some_and(|flag| flag.is_raised()) {
            return Poll::Pending;
        }
        let Some(expiry) = EarliestTimeout::get().filter(|expiry| expiry.at <= Instant::now())
        else {
            return Poll::Ready(Ok(()));
        };
        EarliestTimeout::set(Some(Expiry { has_held_back: true, ..expiry }));
        // The timeout normally drops the call as soon as this poll returns. It cannot if a
        // `block_on` lies in between, and then the call comes back here within the same poll of the
        // timeout. It must be refused then, or it would spin for ever.
        if mem::replace(self, Self::HeldBack) == Self::HeldBack && expiry.has_held_back {
            return Poll::Ready(Err(Refusal::too_late()));
        }
        coop::wake_after_yield(cx);
        Poll::Pending
    }
}
