//! The controls for one key.

use std::{fmt, sync::Arc};

#[cfg(doc)]
use super::BreakerLayer;
use super::{BreakerState, circuit::Forced, circuits::Circuits};
use crate::Key;

/// The breaker of one key. See [`BreakerLayer::for_key`].
///
/// What it forces outlives the handle, and overrides what was forced on the whole layer before.
#[derive(Clone)]
#[must_use]
pub struct BreakerForKey {
    pub(super) circuits: Arc<Circuits>,
    pub(super) key: Key,
}

impl BreakerForKey {
    /// Returns the current state. A key that the layer does not know is closed, unless the whole
    /// layer is forced open.
    pub fn state(&self) -> BreakerState {
        self.circuits.locked(|state| state.state(Some(&self.key)))
    }

    /// As [`BreakerLayer::force_open`], for this key.
    pub fn force_open(&self) {
        self.circuits.force(Some(&self.key), Some(Forced::Open));
    }

    /// As [`BreakerLayer::force_closed`], for this key.
    pub fn force_closed(&self) {
        self.circuits.force(Some(&self.key), Some(Forced::Closed));
    }

    /// As [`BreakerLayer::reset`], for this key. A state that is forced on the whole layer applies
    /// to it again.
    pub fn reset(&self) {
        self.circuits.force(Some(&self.key), None);
    }
}

impl fmt::Debug for BreakerForKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BreakerForKey").field("key", &self.key).finish_non_exhaustive()
    }
}
