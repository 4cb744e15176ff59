//! Calls that wait outside any queue, listed only so that a snapshot can show them.

use std::sync::Arc;

use super::{EntryId, WaitQueue};
use crate::{
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

pub(crate) struct WaiterRegistry(Mutex<WaitQueue<Moment>>);

/// Lists one call until it is dropped.
pub(crate) struct RegisteredWaiter(Arc<WaiterRegistry>, EntryId);

impl WaiterRegistry {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(WaitQueue::default())))
    }

    pub(crate) fn list(self: &Arc<Self>) -> RegisteredWaiter {
        let now = Moment::now();
        RegisteredWaiter(Arc::clone(self), self.0.lock().push(now, 0, None))
    }
}

impl Drop for RegisteredWaiter {
    fn drop(&mut self) {
        self.0.0.lock().remove(self.1);
    }
}

impl Inspect for WaiterRegistry {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        self.0.lock().inspect_waiting(layer, |since| *since);
    }
}
