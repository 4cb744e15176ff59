//! Stands in for `recorder.rs` without the `metrics` feature.

use std::sync::Arc;

use super::{Recorder, names::Metric};

#[derive(Clone)]
pub(super) struct Instrument;

pub(super) type Counter = Instrument;
pub(super) type Gauge = Instrument;

impl Instrument {
    pub(super) fn noop() -> Self {
        Self
    }

    pub(super) fn increment<T>(&self, _by: T) {}

    pub(super) fn decrement<T>(&self, _by: T) {}
}

#[inline]
pub(super) fn find() -> Recorder {
    Recorder::Absent
}

pub(super) fn counter(_: Metric, _: Option<&'static str>, _: &Arc<str>) -> Counter {
    Instrument
}

pub(super) use counter as gauge;
