//! The monitor that the current call is under.

use std::sync::Arc;

use super::Marks;
use crate::{
    telemetry::{MonitorId, MonitoredCall},
    util::{Scoped, scoped},
};

/// What the layers inside a monitor can see of it.
pub(crate) struct MonitorContext {
    pub(crate) id: MonitorId,
    /// Where they record their part of the call. There is none without a metrics recorder.
    pub(crate) call: Option<Arc<MonitoredCall>>,
}

scoped! {
    /// It belongs to the current call only while that has the mark `MONITORS`, and so stops at the
    /// base without any work there.
    CurrentMonitor: Option<MonitorContext> = None;
}

/// Makes a monitor current until the guard is dropped. The caller sets the mark.
#[inline]
pub(crate) fn enter(monitor: &mut Option<MonitorContext>) -> impl Sized {
    CurrentMonitor::swap_in(monitor)
}

/// Reads the innermost monitor around the current call, if there is one.
#[inline]
pub(crate) fn read<T>(f: impl FnOnce(&MonitorContext) -> T) -> Option<T> {
    if !Marks::outside().has(Marks::MONITORS) {
        return None;
    }
    CurrentMonitor::read(|monitor| monitor.as_ref().map(f))
}
