//! The instruments of one layer, looked up once.

use std::sync::Arc;

use super::{
    names::{self, Kind},
    recorder::{self, Counter, Gauge},
};

pub(super) struct Series {
    pub(super) executor: Arc<str>,
    pub(super) calls: Counter,
    pub(super) in_progress: Gauge,
    pub(super) errors: Counter,
    pub(super) cancels: Counter,
    pub(super) seconds: Gauge,
    pub(super) own: Own,
}

/// The series that only some kinds have. Those that a kind lacks do nothing.
pub(super) struct Own {
    /// Retries, polls or expiries.
    pub(super) events: Counter,
    pub(super) failed_events: Counter,
    /// Calls in back-off, calls in a throttle's queue, or pending jobs.
    pub(super) waiting: Gauge,
    pub(super) active: Gauge,
    /// Time in back-off or in the poll function.
    pub(super) seconds: Gauge,
}

impl Series {
    pub(super) fn register(kind: Kind, executor: &Arc<str>) -> Self {
        let counter = |metric| recorder::counter(metric, Some(kind.label()), executor);
        let gauge = |metric| recorder::gauge(metric, Some(kind.label()), executor);
        Self {
            executor: Arc::clone(executor),
            calls: counter(names::FUTURE_TOTAL),
            in_progress: gauge(names::FUTURE_INPROGRESS),
            errors: counter(names::FUTURE_ERROR),
            cancels: counter(names::FUTURE_CANCEL),
            seconds: gauge(names::FUTURE_TIME),
            own: Own::register(kind, executor),
        }
    }
}

impl Own {
    fn register(kind: Kind, executor: &Arc<str>) -> Self {
        let counter = |metric| recorder::counter(metric, None, executor);
        let gauge = |metric| recorder::gauge(metric, None, executor);
        let mut own = Self {
            events: Counter::noop(),
            failed_events: Counter::noop(),
            waiting: Gauge::noop(),
            active: Gauge::noop(),
            seconds: Gauge::noop(),
        };
        match kind {
            Kind::Retry => {
                own.events = counter(names::RETRY_TOTAL);
                own.waiting = gauge(names::RETRY_QUEUE);
                own.seconds = gauge(names::RETRY_DELAY);
            }
            Kind::Poll => {
                own.events = counter(names::POLL_TOTAL);
                own.failed_events = counter(names::POLL_ERROR);
                own.seconds = gauge(names::POLL_TIME);
            }
            Kind::Scheduler => {
                own.waiting = gauge(names::SCHEDULER_PENDING);
                own.active = gauge(names::SCHEDULER_ACTIVE);
            }
            Kind::Throttle => own.waiting = gauge(names::THROTTLE_QUEUE),
            Kind::Timeout => own.events = counter(names::TIMEOUT_TOTAL),
            // Registered here so that it reads 0 until there is a shutdown.
            Kind::CancelOnShutdown => counter(names::SHUTDOWN_CANCEL).increment(0),
            _ => {}
        }
        own
    }
}
