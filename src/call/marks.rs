//! What kinds of layer a call passes, for a layer that has to know its neighbours.
//!
//! A stack's type is hidden from the layers in it, and tower's layers may lie in between. So a layer
//! that others need to know of sets a mark for as long as it polls inward. The layers inside find
//! that mark [`outside`](Marks::outside), and those around it find it [`inside`](Marks::inside) once
//! their own poll inward has returned. No mark crosses the base.

use std::ops::BitOr;

use crate::util::{Scoped, scoped};

/// A set of marks.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks(u16);

#[derive(Clone, Copy, Default)]
#[repr(align(4))] // Both halves can then move in one instruction.
pub(super) struct Neighbours {
    outside: Marks,
    inside: Marks,
}

scoped! {
    pub(super) CurrentMarks: Neighbours = Neighbours { outside: Marks::NONE, inside: Marks::NONE };
}

impl Marks {
    pub(crate) const NONE: Self = Self(0);
    /// The layer acts on verdicts.
    pub(crate) const READS_VERDICTS: Self = Self(1);
    /// The layer gives verdicts.
    pub(crate) const CLASSIFIES: Self = Self(1 << 1);
    /// The layer measures the service's latency, so it must be polled when a wait in a queue ends.
    pub(crate) const TIMES_SERVICE: Self = Self(1 << 2);
    /// The caller wants the slots of the call's value as a `Permit`.
    pub(crate) const COLLECTS_SLOTS: Self = Self(1 << 3);
    /// The layer is a monitor.
    pub(crate) const MONITORS: Self = Self(1 << 4);
    /// The layer gives a key to a call that came with none.
    pub(crate) const ADDS_KEY: Self = Self(1 << 5);
    /// The layer marks as `once` a call that came as repeatable.
    pub(crate) const ADDS_ONCE: Self = Self(1 << 6);
    /// A timeout has expired in this poll, and no retry has followed it.
    pub(crate) const TIMED_OUT: Self = Self(1 << 7);
    /// A retry was decided in this poll.
    pub(crate) const RETRIED: Self = Self(1 << 8);

    /// Whether the two sets have a mark in common.
    #[inline]
    pub(crate) fn has(self, marks: Self) -> bool {
        self.0 & marks.0 != 0
    }

    pub(crate) const fn union(self, marks: Self) -> Self {
        Self(self.0 | marks.0)
    }

    /// Sets a layer's marks for one poll, until the guard is dropped.
    #[inline]
    pub(crate) fn enter(self) -> MarksGuard {
        let before = CurrentMarks::get();
        CurrentMarks::set(Neighbours { outside: before.outside | self, inside: Self::NONE });
        MarksGuard { restore: Neighbours { inside: before.inside | self, ..before } }
    }

    /// The marks of the layers that are being polled now, including the caller's own.
    #[inline]
    pub(crate) fn outside() -> Self {
        CurrentMarks::get().outside
    }

    /// The marks of the layers that have been polled since the caller's [`enter`](Self::enter).
    #[inline]
    pub(crate) fn inside() -> Self {
        CurrentMarks::get().inside
    }

    /// Lets a monitor know that the call has timed out.
    pub(crate) fn note_timeout() {
        let marks = CurrentMarks::get();
        CurrentMarks::set(Neighbours { inside: marks.inside | Self::TIMED_OUT, ..marks });
    }

    /// Lets a monitor know of a retry, after which an earlier timeout is not how the call ends.
    pub(crate) fn note_retry() {
        let marks = CurrentMarks::get();
        let inside = Self(marks.inside.0 & !Self::TIMED_OUT.0) | Self::RETRIED;
        CurrentMarks::set(Neighbours { inside, ..marks });
    }
}

impl BitOr for Marks {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

/// Takes a layer's marks off the outside on drop, and passes all marks from inside it outward.
#[must_use]
pub(crate) struct MarksGuard {
    restore: Neighbours,
}

impl Drop for MarksGuard {
    #[inline]
    fn drop(&mut self) {
        let inside = self.restore.inside | Marks::inside();
        CurrentMarks::set(Neighbours { inside, ..self.restore });
    }
}
