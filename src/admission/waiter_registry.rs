//! Keeps track of calls that wait outside any queue, only so that a snapshot can show them.

use std::sync::Arc;

use super::{EntryId, WaitQueue};
use crate::{
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

/// Holds the time at which each registered call began to wait.
pub(crate) struct WaiterRegistry(Mutex<WaitQueue<Moment>>);

/// Keeps one call in the registry until it is dropped.
pub(crate) struct RegisteredWaiter {
    registry: Arc<WaiterRegistry>,
    id: EntryId,
}

impl WaiterRegistry {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(WaitQueue::default())))
    }

    /// Registers a call that begins to wait now.
    pub(crate) fn list(self: &Arc<Self>) -> RegisteredWaiter {
        let now = Moment::now();
        RegisteredWaiter { registry: Arc::clone(self), id: self.0.lock().push(now, 0, None) }
    }
}

impl Drop for RegisteredWaiter {
    fn drop(&mut self) {
        self.registry.0.lock().remove(self.id);
    }
}

impl Inspect for WaiterRegistry {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        self.0.lock().inspect_waiting(layer, |since| *since);
    }
}
