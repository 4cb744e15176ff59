//! The monitor that the current call is under.

use std::sync::Arc;

use super::Role;
use crate::{
    telemetry::{MonitorId, MonitoredCall},
    util::{Scoped, scoped},
};

/// What the layers inside a monitor can see of it.
pub(crate) struct MonitorContext {
    pub(crate) id: MonitorId,
    /// Where they record their part of the call. There is none without a metrics recorder.
    pub(crate) call: Option<Arc<MonitoredCall>>,
    pub(crate) history: CallHistory,
}

/// What has happened to a call so far that decides how its failure is counted.
#[derive(Clone, Copy, Default)]
pub(crate) struct CallHistory {
    /// Whether the last attempt has timed out.
    pub(crate) has_timed_out: bool,
    pub(crate) was_retried: bool,
}

scoped! {
    /// It belongs to the current call only while that has the role `MONITORS`, and so stops at the
    /// base without any work there.
    CurrentMonitor: Option<MonitorContext> = None;
}

/// Makes a monitor current until the guard is dropped. The caller takes the role.
#[inline]
pub(crate) fn enter(monitor: &mut Option<MonitorContext>) -> impl Sized {
    CurrentMonitor::swap_in(monitor)
}

/// Reads the innermost monitor around the current call, if there is one.
#[inline]
pub(crate) fn read<T>(f: impl FnOnce(&MonitorContext) -> T) -> Option<T> {
    if !Role::MONITORS.is_outside() {
        return None;
    }
    CurrentMonitor::read(|monitor| monitor.as_ref().map(f))
}

/// Changes the history of the current call, if it is under a monitor.
pub(crate) fn update_history(update: impl FnOnce(&mut CallHistory)) {
    if Role::MONITORS.is_outside()
        && let Some(mut monitor) = CurrentMonitor::replace(None)
    {
        update(&mut monitor.history);
        CurrentMonitor::set(Some(monitor));
    }
}
