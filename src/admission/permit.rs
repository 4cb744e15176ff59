//! Slots that outlive a call.
//!
//! A value passes up through all layers in one poll. In that poll each limit leaves its slot here,
//! and the top of the call takes them all. Slots whose value did not arrive are freed.

use std::{fmt, task::Poll};

use super::limiter::{HeldSlot, Reservation};
use crate::util::{Scoped, scoped};

scoped! {
    /// `Some` inside [`Permit::collect`].
    Held: Option<Vec<HeldSlot>> = None;
}

/// Keeps slots taken until it is dropped.
///
/// [`ThrottleLayer::acquire`](crate::layer::ThrottleLayer::acquire) and
/// [`run_holding`](crate::executor::TaskBuilder::run_holding) give one. That of a rate limit holds
/// nothing, since a token is spent when it is given. An executor's shutdown does not wait for a
/// permit.
#[must_use = "its slots are free once it is dropped"]
pub struct Permit(Vec<HeldSlot>);

impl Permit {
    pub(crate) fn new(slot: Option<Reservation>) -> Self {
        Self(slot.into_iter().map(HeldSlot::new).collect())
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn holds_nothing(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs one poll of a call that is holding, and gives its value with that value's slots.
    pub(crate) fn collect<T, E>(
        poll: impl FnOnce() -> Poll<Result<T, E>>,
    ) -> Poll<Result<(T, Self), E>> {
        let _held = Held::scope(Some(Vec::new()));
        poll().map_ok(|value| (value, Self(Held::replace(None).unwrap_or_default())))
    }

    /// For a limit that passes a value up.
    #[inline(never)]
    pub(crate) fn keep(slot: &mut Option<Reservation>) {
        if let Some(mut held) = Held::replace(None) {
            held.extend(slot.take().map(HeldSlot::new));
            Held::set(Some(held));
        }
    }

    /// For a layer that drops an attempt's value.
    pub(crate) fn free_kept() {
        let held = Held::replace(None);
        Held::set(held.as_ref().map(|_| Vec::new()));
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("slots", &self.0.len()).finish()
    }
}
