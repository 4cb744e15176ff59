//! Slots that go up with a call's value, to become its [`Permit`].
//!
//! A value passes up through all layers in one poll. In that poll each limit leaves its slot here
//! instead of freeing it, and the top of the call takes them all. Slots that are still here when the
//! poll ends without a value are freed.

use super::Role;
use crate::{
    Permit,
    admission::Reservation,
    util::{Restore, Scoped, scoped},
};

scoped! {
    /// The slots of the value that is on its way up. They belong to the current call only while
    /// it has the role `COLLECTS_SLOTS`.
    HeldSlots: Option<Permit> = None;
}

/// Whether the current call's caller wants the slots of its value.
#[inline]
pub(crate) fn are_collected() -> bool {
    Role::COLLECTS_SLOTS.is_outside()
}

/// Gathers the slots during one poll of a call that has the role `COLLECTS_SLOTS`. Those that are not
/// taken are freed when this is dropped.
pub(crate) struct Collector(
    #[expect(dead_code, reason = "it restores on drop")] Restore<HeldSlots>,
);

impl Collector {
    #[inline]
    pub(crate) fn new() -> Self {
        Self(HeldSlots::hide())
    }

    /// The slots of the value that the poll has given.
    #[inline]
    pub(crate) fn take(&self) -> Permit {
        HeldSlots::replace(None).unwrap_or_else(Permit::empty)
    }
}

/// Adds a slot to those of the value that is on its way up, if they [`are_collected`].
pub(crate) fn keep(slot: Reservation) {
    let mut permit = HeldSlots::replace(None).unwrap_or_else(Permit::empty);
    permit.add(slot);
    HeldSlots::set(Some(permit));
}

/// For a layer that drops a value: frees the slots that came up with it.
pub(crate) fn free() {
    drop(take());
}

/// Takes the slots out for a value that stops on its way up.
pub(super) fn take() -> Option<Permit> {
    if are_collected() { HeldSlots::replace(None) } else { None }
}

/// Sends slots on that were [taken](take) in an earlier poll.
pub(super) fn put_back(slots: Option<Permit>) {
    if are_collected() {
        HeldSlots::set(slots);
    }
}
