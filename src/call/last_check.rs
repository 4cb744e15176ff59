//! Keeps a call whose turn has come from starting only to be dropped.

use std::{
    mem,
    task::{Context, Poll},
};

use super::{Refusal, cancel};
use crate::{time, util::coop};

pub(crate) struct LastCheck {
    was_held_back: bool,
}

impl LastCheck {
    /// For a call that begins to wait.
    pub(crate) fn new() -> Self {
        // Its handle has to know of the flag before the poll in which the wait ends.
        cancel::abort_flag();
        Self { was_held_back: false }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        // Its handle drops it as soon as this poll returns.
        if cancel::abort_flag().is_some_and(|flag| flag.is_raised()) {
            return Poll::Pending;
        }
        let is_same_poll = time::has_held_back();
        if !time::is_overdue() {
            return Poll::Ready(Ok(()));
        }
        // So does the timeout, unless it only borrows the call or a `block_on` lies in between.
        if mem::replace(&mut self.was_held_back, true) && is_same_poll {
            return Poll::Ready(Err(Refusal::TooLate));
        }
        coop::wake_after_yield(cx);
        Poll::Pending
    }
}
