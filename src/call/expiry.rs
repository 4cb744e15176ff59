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

/// For a timeout that drops its work, until the guard is dropped.
#[cold]
pub(super) fn begin_to_drop() -> impl Sized {
    IsDropping::scope(true)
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

/// For a call that has waited, just before it starts.
#[derive(Default)]
pub(crate) struct PreStartCheck {
    was_held_back: bool,
}

impl PreStartCheck {
    /// For a call that begins to wait.
    pub(crate) fn new() -> Self {
        // Its handle has to know of the flag before the poll in which the wait ends.
        cancel::abort_flag();
        Self::default()
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        // Its handle drops it as soon as this poll returns.
        if cancel::abort_flag().is_some_and(|flag| flag.is_raised()) {
            return Poll::Pending;
        }
        let Some(expiry) = EarliestTimeout::get().filter(|expiry| expiry.at <= Instant::now())
        else {
            return Poll::Ready(Ok(()));
        };
        EarliestTimeout::set(Some(Expiry { has_held_back: true, ..expiry }));
        // So does the timeout, unless it only borrows the call or a `block_on` lies in between.
        if mem::replace(&mut self.was_held_back, true) && expiry.has_held_back {
            return Poll::Ready(Err(Refusal::too_late()));
        }
        coop::wake_after_yield(cx);
        Poll::Pending
    }
}
