//! Keeps a call whose turn has come from starting only to be dropped.
//!
//! Work is polled before its timer is, so that a ready outcome wins. When many queued calls expire
//! together, each would hand its slot to the next, which would start under an expired timeout.

use std::{
    mem,
    task::{Context, Poll},
};

use tokio::time::Instant;

use super::{Refusal, cancel};
use crate::util::{Scoped, coop, scoped};

#[derive(Clone, Copy)]
pub(super) struct Expiry {
    at: Instant,
    /// In this poll of the outermost timeout.
    has_held_back: bool,
}

scoped! {
    /// That of the earliest timeout. Reaches all that is polled inside it.
    pub(super) EarliestTimeout: Option<Expiry> = None;
}

scoped! {
    /// Reaches all that a timeout drops.
    IsDropping: bool = false;
}

/// Runs `drop_work`, for a timeout that has expired.
#[cold]
pub(super) fn drop_for_timeout(drop_work: impl FnOnce()) {
    let _dropping = IsDropping::scope(true);
    drop_work();
}

/// For a future that is being dropped: whether one of our timeouts or deadlines does that.
pub(crate) fn is_dropped_by_timeout() -> bool {
    IsDropping::get()
}

/// Keeps a timeout in force while its work is polled.
pub(super) struct TimeoutScope {
    at: Instant,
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

    /// Whether it has expired, with work held back for it.
    #[inline]
    pub(super) fn must_fire(&self) -> bool {
        EarliestTimeout::get().is_some_and(|expiry| expiry.has_held_back)
            && self.at <= Instant::now()
    }
}

impl Drop for TimeoutScope {
    #[inline]
    fn drop(&mut self) {
        let with_news = |outer: Expiry| Some(Expiry { at: outer.at, ..EarliestTimeout::get()? });
        EarliestTimeout::set(self.outer.and_then(with_news));
    }
}

/// Decides whether a call that has waited may still start.
#[derive(Default, PartialEq, Eq)]
#[repr(u32)] // Futures that hold a single byte are slower to move.
pub(crate) enum PreStartCheck {
    #[default]
    NotHeldBack,
    /// It has found its timeout expired once, and has given the timeout a chance to drop it.
    HeldBack,
}

impl PreStartCheck {
    /// Makes the check for a call that begins to wait now.
    pub(crate) fn new() -> Self {
        // The call's handle has to know of the flag before the poll in which the wait ends.
        cancel::abort_flag();
        Self::default()
    }

    /// Is pending if the call is about to be dropped, by its handle or by a timeout.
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
