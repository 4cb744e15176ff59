//! What waiting calls will take from a rate limit.

use std::ops::{Add, Sub};

/// The demand of a set of calls, in both units: a weighted limit charges their cost, and any other
/// limit charges one token for each call.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Load {
    pub(super) calls: u64,
    pub(super) cost: u64,
}

impl Load {
    pub(super) const NONE: Self = Self { calls: 0, cost: 0 };

    pub(super) fn of_call(cost: u32) -> Self {
        Self { calls: 1, cost: cost.into() }
    }

    /// Returns the larger value of each field.
    pub(super) fn max(self, other: Self) -> Self {
        Self { calls: self.calls.max(other.calls), cost: self.cost.max(other.cost) }
    }

    /// Returns the smaller value of each field.
    pub(super) fn min(self, other: Self) -> Self {
        Self { calls: self.calls.min(other.calls), cost: self.cost.min(other.cost) }
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { calls: self.calls + other.calls, cost: self.cost.saturating_add(other.cost) }
    }
}

impl Sub for Load {
    type Output = Self;

    /// Subtracts each field, saturating at 0.
    fn sub(self, other: Self) -> Self {
        Self {
            calls: self.calls.saturating_sub(other.calls),
            cost: self.cost.saturating_sub(other.cost),
        }
    }
}
