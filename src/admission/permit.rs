//! Slots that outlive a call.

use std::fmt;

use smallvec::SmallVec;

use super::limiter::{HeldSlot, Reservation};

/// Keeps slots taken until it is dropped.
///
/// [`ThrottleLayer::acquire`](crate::layer::ThrottleLayer::acquire) and
/// [`run_holding`](crate::executor::TaskBuilder::run_holding) give one. That of a rate limit holds
/// nothing, since a token is spent when it is given. An executor's shutdown does not wait for a
/// permit.
#[must_use = "its slots are free once it is dropped"]
pub struct Permit(SmallVec<[HeldSlot; 1]>);

impl Permit {
    pub(crate) fn empty() -> Self {
        Self(SmallVec::new())
    }

    pub(crate) fn add(&mut self, slot: Reservation) {
        self.0.push(HeldSlot::new(slot));
    }

    /// Counts its slot as a stream's. This is for a server policy, whose permits have only one.
    #[cfg(feature = "http")]
    pub(crate) fn count_as_stream(&self) -> Option<super::OpenStream> {
        self.0.first().map(HeldSlot::count_as_stream)
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("slots", &self.0.len()).finish()
    }
}
