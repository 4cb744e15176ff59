//! The wakers of futures that wait for the same event.

use std::{mem, task::Waker};

use super::Slab;

/// One future's place among [`Wakers`]. It has none until it first waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WakerId(usize);

impl WakerId {
    pub(crate) const NONE: Self = Self(usize::MAX);
}

/// A set of wakers that is kept under its owner's lock. Waking or dropping a waker runs foreign
/// code, so every method hands the wakers that it removes to the caller, to use after unlocking.
#[derive(Default)]
pub(crate) struct Wakers(Slab<Option<Waker>>);

impl Wakers {
    /// Stores `waker` under `waker_id`, which is assigned on first use. The waker that was stored
    /// before is left in `waker`.
    #[inline]
    pub(crate) fn swap(&mut self, waker_id: &mut WakerId, waker: &mut Option<Waker>) {
        match self.0.get_mut(waker_id.0) {
            Some(registered) => mem::swap(registered, waker),
            None => *waker_id = WakerId(self.0.insert(waker.take())),
        }
    }

    /// Frees `waker_id`, and returns its waker unless that has been taken.
    #[inline]
    pub(crate) fn leave(&mut self, waker_id: WakerId) -> Option<Waker> {
        self.0.remove(waker_id.0)
    }

    /// Takes out every waker. The ids stay valid.
    pub(crate) fn take_all(&mut self) -> Vec<Waker> {
        self.0.values_mut().filter_map(Option::take).collect()
    }
}
