//! What a layer can learn about the other layers of its stack.
//!
//! A stack's type is hidden from the layers in it, and tower's layers may lie in between. So a layer
//! that others need to know of announces itself during each poll: with a [`Role`] to the layers
//! inside it, and with [`Marks`] to those outside. Neither crosses the base.

use std::ops::BitOr;

use crate::util::{Scoped, scoped};

/// Something that a layer does, or a sum of such things, which the layers inside it can ask about.
///
/// Each role is a count in one byte. Counting the layers that have it means that a layer need not
/// remember what it found, so entering and leaving cost one addition each.
#[derive(Clone, Copy, Default)]
pub(crate) struct Role(u64);

scoped! {
    /// The sum of the roles of the layers that are being polled.
    pub(super) RolesOutside: Role = Role::NONE;
}

impl Role {
    pub(crate) const NONE: Self = Self(0);
    /// The layer acts on verdicts.
    pub(crate) const READS_VERDICTS: Self = Self(1);
    /// The layer measures the service's latency, so it must be polled when a wait in a queue ends.
    pub(crate) const TIMES_SERVICE: Self = Self(1 << 8);
    /// The caller wants the slots of the call's value as a `Permit`.
    pub(crate) const COLLECTS_SLOTS: Self = Self(1 << 16);
    /// The layer is a monitor.
    pub(crate) const MONITORS: Self = Self(1 << 24);
    /// The layer is making a second or later attempt.
    pub(crate) const RETRIES: Self = Self(1 << 32);

    pub(crate) const fn and(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    #[inline(always)]
    fn includes(self, single: Self) -> bool {
        self.0 & (single.0 * 0xff) != 0
    }

    /// Whether a layer with this single role is polling the caller.
    #[inline]
    pub(crate) fn is_outside(self) -> bool {
        RolesOutside::get().includes(self)
    }

    /// If `is_hidden`, hides the roles of the layers outside until the guard is dropped.
    #[inline(always)]
    pub(crate) fn hide_if(is_hidden: bool) -> impl Sized {
        RolesOutside::scope(if is_hidden { Self::NONE } else { RolesOutside::get() })
    }

    /// Takes this role for one poll, until the guard is dropped.
    #[inline(always)]
    pub(crate) fn enter(self) -> RoleGuard {
        RolesOutside::set(RolesOutside::get().and(self));
        RoleGuard(self)
    }
}

#[must_use]
pub(crate) struct RoleGuard(Role);

impl Drop for RoleGuard {
    #[inline(always)]
    fn drop(&mut self) {
        RolesOutside::set(Role(RolesOutside::get().0 - self.0.0));
        if self.0.includes(Role::READS_VERDICTS) {
            Marks::READS_VERDICTS.set();
        }
    }
}

/// A set of facts about one poll, which layers set for those outside them. Most serve to find mistakes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks(u8);

scoped! {
    /// What has been set since the last [`poll_inner`](super::poll_inner) began.
    pub(super) MarksInside: Marks = Marks::NONE;
}

impl Marks {
    pub(crate) const NONE: Self = Self(0);
    /// A layer acts on verdicts. Its [`Role`] sets this.
    pub(crate) const READS_VERDICTS: Self = Self(1);
    /// A layer has given a verdict.
    pub(crate) const CLASSIFIES: Self = Self(1 << 1);
    /// A layer gives a key to a call that came with none.
    pub(crate) const ADDS_KEY: Self = Self(1 << 2);
    /// A layer marks as `once` a call that came as repeatable.
    pub(crate) const ADDS_ONCE: Self = Self(1 << 3);
    /// The queue that the call waits in is a rate limit's.
    pub(crate) const WAITS_FOR_TOKEN: Self = Self(1 << 4);
    /// The call has come as far as the service that was given to `from_service`.
    pub(crate) const REACHED_SERVICE: Self = Self(1 << 5);
    /// A verdict has taken the place of [`Signal::TIMED_OUT_IN_QUEUE`](super::Signal::TIMED_OUT_IN_QUEUE).
    pub(crate) const TIMED_OUT_IN_QUEUE: Self = Self(1 << 6);
    /// The call was refused under a deadline further in, which is earlier than the current one.
    pub(crate) const HAD_EARLIER_DEADLINE: Self = Self(1 << 7);

    /// Sets these marks. A layer does so after its own poll inward, which clears them.
    #[inline(always)]
    pub(crate) fn set(self) {
        MarksInside::set(MarksInside::get() | self);
    }

    /// Whether a layer inside has set this mark in the poll that has just returned.
    #[inline(always)]
    pub(crate) fn is_inside(self) -> bool {
        MarksInside::get().0 & self.0 != 0
    }
}

impl BitOr for Marks {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
