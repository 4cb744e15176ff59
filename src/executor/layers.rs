//! An executor's list of its layers, which its type hides.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use crate::{
    call::Lifecycle,
    snapshot::{ExecutorSnapshot, Inspect, LayerSnapshot},
    telemetry::Meter,
};

/// An executor's layers, innermost first.
#[derive(Clone, Default)]
pub(super) struct Layers(Arc<Vec<LayerInfo>>);

#[derive(Clone)]
struct LayerInfo {
    kind: &'static str,
    name: Arc<str>,
    state: Option<Arc<dyn Inspect>>,
}

// An executor is unwind safe, but the trait object in `LayerInfo` hides these auto traits.
impl UnwindSafe for Layers {}
impl RefUnwindSafe for Layers {}

impl Layers {
    pub(super) fn push(&mut self, meter: &Meter, state: Option<Arc<dyn Inspect>>) {
        let entry = LayerInfo { kind: meter.kind_label(), name: meter.name().into(), state };
        Arc::make_mut(&mut self.0).push(entry);
    }

    pub(super) fn snapshot(&self, lifecycle: &Lifecycle) -> ExecutorSnapshot {
        let layer = |LayerInfo { kind, name, state }: &LayerInfo| {
            LayerSnapshot::of(kind, Arc::clone(name), state.as_deref())
        };
        ExecutorSnapshot {
            name: Arc::clone(lifecycle.name()),
            unfinished: lifecycle.unfinished(),
            layers: self.0.iter().rev().map(layer).collect(),
        }
    }
}
