//! The wakers of futures that wait for the same event.

use std::{mem, task::Waker};

use super::Slab;

/// One future's place among [`Wakers`]. It has none until it first waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WakerId(usize);

impl WakerId {
    pub(crate) const NONE: Self = Self(usize::MAX);
}

/// It lives under a lock, so every waker that leaves is handed out, to be woken or dropped after.
#[derive(Default)]
pub(crate) struct Wakers(Slab<Option<Waker>>);

impl Wakers {
    /// Stores `waker` under `waker_id`, and leaves in it the one that was there.
    #[inline]
    pub(crate) fn swap(&mut self, waker_id: &mut WakerId, waker: &mut Option<Waker>) {
        match self.0.get_mut(waker_id.0) {
            Some(registered) => mem::swap(registered, waker),
            None => *waker_id = WakerId(self.0.insert(waker.take())),
        }
    }

    #[inline]
    pub(crate) fn leave(&mut self, waker_id: WakerId) -> Option<Waker> {
        self.0.remove(waker_id.0)
    }

    /// The ids stay valid.
    pub(crate) fn take_all(&mut self) -> Vec<Waker> {
        self.0.values_mut().filter_map(Option::take).collect()
    }
}
