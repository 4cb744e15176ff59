//! Slots that outlive a call.

use std::fmt;

use super::Claim;

/// Keeps slots taken until it is dropped.
///
/// [`ThrottleLayer::acquire`](crate::layer::ThrottleLayer::acquire) gives one. That of a rate limit
/// holds nothing, since a token is spent when it is given. An executor's shutdown does not wait for
/// a permit.
#[must_use = "its slots are free once it is dropped"]
pub struct Permit(Vec<Claim>);

impl Permit {
    pub(crate) fn new(slot: Option<Claim>) -> Self {
        Self(slot.into_iter().collect())
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("slots", &self.0.len()).finish()
    }
}
