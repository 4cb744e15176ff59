//! What one call holds of a [`Limiter`], from its wait for a slot until it frees that.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use super::{Limiter, ONE_SLOT, Ticket};
use crate::{
    call::{Mistake, PreStartCheck, Refusal},
    time::{ReusedTimer, Timer},
    util::Rare,
};

/// A slot, or a place in the queue that turns into one.
pub(crate) struct Reservation {
    limiter: Arc<Limiter>,
    ticket: Ticket,
    /// The state of the wait. It is empty once the call has seen its slot and may start.
    queued: Rare<Queued>,
}

pub(super) struct Queued {
    pre_start_check: PreStartCheck,
    waker: WakerState,
    /// The timer that ends the wait, if the limiter sheds load.
    expiry: Option<Box<ReusedTimer>>,
}

#[derive(PartialEq, Eq)]
#[repr(u32)] // Futures that hold a single byte are slower to move.
enum WakerState {
    NotRegistered,
    Registered,
}

impl Queued {
    /// `longest_wait` is how long the call may wait before it is shed.
    #[inline]
    pub(super) fn new(longest_wait: Option<Duration>) -> Self {
        Self {
            pre_start_check: PreStartCheck::new(),
            waker: WakerState::NotRegistered,
            expiry: longest_wait.map(|wait| Box::new(ReusedTimer::after(wait))),
        }
    }
}

impl Reservation {
    #[inline(always)]
    pub(super) fn new(limiter: &Arc<Limiter>, ticket: Ticket, queued: Option<Queued>) -> Self {
        Self { limiter: Arc::clone(limiter), ticket, queued: queued.into() }
    }

    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.queued.is_none()
    }

    /// Warns that the call came with no key, if the limit goes by keys.
    pub(crate) fn warn_if_per_key(&self) {
        let limiter = &self.limiter;
        limiter.mistakes.warn_if(Mistake::OptionsInsidePerKey, || limiter.tells_keys_apart());
    }

    /// Waits for the slot. Fails if the call is shed, or if its [`PreStartCheck`] refuses it.
    pub(crate) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if let Some(Queued { pre_start_check, waker, expiry }) = &mut *self.queued {
            // A call that is polled again has nearly always been woken for its slot. Checking that
            // first saves cloning the waker.
            let is_woken = mem::replace(waker, WakerState::Registered) == WakerState::Registered
                && self.limiter.state.lock().queue.is_running(self.ticket.entry);
            if !is_woken && !self.limiter.register_waker(self.ticket.entry, cx.waker()) {
                let Some(expiry) = expiry else { return Poll::Pending };
                return Pin::new(&mut **expiry).poll(cx).map(|()| Err(Refusal::Shed));
            }
            ready!(pre_start_check.poll(cx))?;
            if let Some(expiry) = expiry {
                Pin::new(&mut **expiry).stop();
            }
            *self.queued = None;
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        let needs_lock = self.ticket != Ticket::UNLISTED;
        if needs_lock || !self.limiter.change_word(|word| word.checked_add(ONE_SLOT)) {
            self.limiter.leave_locked(self.ticket);
        }
    }
}

/// A slot that is kept after its call has ended, or that was taken without a call.
pub(in crate::admission) struct HeldSlot(Reservation);

impl HeldSlot {
    pub(in crate::admission) fn new(slot: Reservation) -> Self {
        if slot.limiter.holds_on_top {
            slot.limiter.change_limits(|state| state.held_on_top += 1);
        }
        Self(slot)
    }

    #[cfg(feature = "http")]
    pub(in crate::admission) fn count_as_stream(&self) -> super::OpenStream {
        super::OpenStream::new(&self.0.limiter)
    }
}

impl Drop for HeldSlot {
    fn drop(&mut self) {
        if self.0.limiter.holds_on_top {
            self.0.limiter.change_limits(|state| state.held_on_top -= 1);
        }
    }
}
