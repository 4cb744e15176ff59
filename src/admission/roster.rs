//! Calls that wait outside any queue, listed only so that a snapshot can show them.

use std::sync::Arc;

use super::{EntryId, Line};
use crate::{
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

pub(crate) struct Roster(Mutex<Line<Moment>>);

/// Lists one call until it is dropped.
pub(crate) struct Listed(Arc<Roster>, EntryId);

impl Roster {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(Line::default())))
    }

    pub(crate) fn list(self: &Arc<Self>) -> Listed {
        let now = Moment::now();
        Listed(Arc::clone(self), self.0.lock().push(now, 0, None))
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.0.lock().remove(self.1);
    }
}

impl Inspect for Roster {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        self.0.lock().inspect_waiting(layer, |since| *since);
    }
}
