//! Every metric's name and help text. Names and labels are those of more-executors.

/// The `type` label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Tokio,
    Sync,
    ThreadPool,
    #[cfg(feature = "process")]
    ProcessPool,
    Map,
    FlatMap,
    Retry,
    Poll,
    Timeout,
    Throttle,
    CancelOnShutdown,
    Scheduler,
}

impl Kind {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Tokio => "tokio",
            Self::Sync => "sync",
            Self::ThreadPool => "threadpool",
            #[cfg(feature = "process")]
            Self::ProcessPool => "processpool",
            Self::Map => "map",
            Self::FlatMap => "flat_map",
            Self::Retry => "retry",
            Self::Poll => "poll",
            Self::Timeout => "timeout",
            Self::Throttle => "throttle",
            Self::CancelOnShutdown => "cancel_on_shutdown",
            Self::Scheduler => "scheduler",
        }
    }
}

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "metrics"), expect(dead_code))]
pub(super) struct Metric {
    pub(super) name: &'static str,
    pub(super) help: &'static str,
}

macro_rules! metrics {
    ($($constant:ident = $name:literal, $help:literal;)+) => {$(
        pub(super) const $constant: Metric = Metric {
            name: concat!("more_executors_", $name),
            help: $help,
        };
    )+};
}

metrics! {
    EXEC_TOTAL = "exec_total", "Layers, bases and schedulers built.";
    EXEC_INPROGRESS = "exec_inprogress", "Layers, bases and schedulers not yet shut down or dropped.";
    FUTURE_TOTAL = "future_total", "Calls begun.";
    FUTURE_INPROGRESS = "future_inprogress", "Calls begun and not yet ended.";
    FUTURE_ERROR = "future_error_total", "Calls that ended in an error.";
    FUTURE_CANCEL = "future_cancel_total", "Calls that were dropped or cancelled.";
    FUTURE_TIME = "future_time_total", "Seconds from call to end, summed over ended calls.";
    POLL_TOTAL = "poll_total", "Calls of the poll function.";
    POLL_ERROR = "poll_error_total", "Calls of the poll function that failed or panicked.";
    POLL_TIME = "poll_time_total", "Seconds spent in the poll function.";
    RETRY_TOTAL = "retry_total", "Attempts after the first.";
    RETRY_QUEUE = "retry_queue", "Calls now in back-off.";
    RETRY_DELAY = "retry_delay_total", "Seconds spent in back-off.";
    THROTTLE_QUEUE = "throttle_queue", "Calls waiting for a slot.";
    TIMEOUT_TOTAL = "timeout_total", "Deadlines that expired.";
    SHUTDOWN_CANCEL = "shutdown_cancel_total", "Calls cancelled by shutdown.";
    SCHEDULER_ACTIVE = "scheduler_active", "Jobs that hold a slot.";
    SCHEDULER_PENDING = "scheduler_pending", "Jobs waiting for a slot.";
}
