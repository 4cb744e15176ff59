//! The name and help text of every metric, and which kinds of layer have it. The metrics that come
//! from more-executors have the same labels as there.

use crate::Reason;

/// How a metric's value behaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MetricType {
    Counter,
    /// A sum of seconds. It is reported as a gauge that only rises, since counters are integers.
    Seconds,
    /// A gauge of a current count.
    Gauge,
    Histogram,
}

macro_rules! metrics {
    ($($prefix:literal { $($(#[$attribute:meta])? $metric:ident: $metric_type:ident, $name:literal, $help:literal;)+ })+) => {
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub(crate) enum Metric {
            $($($(#[$attribute])? $metric,)+)+
        }

        impl Metric {
            /// The type, name and help text of each metric, by its discriminant.
            pub(super) const TABLE: &[(MetricType, &str, &str)] =
                &[$($((MetricType::$metric_type, concat!($prefix, $name), $help),)+)+];
        }
    };
}

metrics! {
    "more_executors_" {
        ExecTotal: Counter, "exec_total", "Layers, bases and schedulers built.";
        ExecInProgress: Gauge, "exec_inprogress", "Layers, bases and schedulers not yet shut down or dropped.";
        FutureTotal: Counter, "future_total", "Calls begun.";
        FutureInProgress: Gauge, "future_inprogress", "Calls begun and not yet ended.";
        FutureError: Counter, "future_error_total", "Calls that ended in an error.";
        FutureCancel: Counter, "future_cancel_total", "Calls that were dropped or cancelled.";
        FutureTime: Seconds, "future_time_total", "Seconds from call to end, summed over ended calls.";
        PollTotal: Counter, "poll_total", "Calls of the poll function.";
        PollError: Counter, "poll_error_total", "Calls of the poll function that failed or panicked.";
        PollTime: Seconds, "poll_time_total", "Seconds spent in the poll function.";
        RetryTotal: Counter, "retry_total", "Attempts after the first.";
        RetryQueue: Gauge, "retry_queue", "Calls now in back-off.";
        RetryDelay: Seconds, "retry_delay_total", "Seconds spent in back-off.";
        ThrottleQueue: Gauge, "throttle_queue", "Calls waiting for a slot.";
        RateLimitQueue: Gauge, "rate_limit_queue", "Calls waiting for a token.";
        ShedTotal: Counter, "shed_total", "Calls that shedding took out of a queue.";
        AdaptiveLimit: Gauge, "adaptive_limit", "The current value of the adaptive limit.";
        BreakerOpen: Gauge, "breaker_open", "Circuits that are open or half open.";
        HedgeTotal: Counter, "hedge_total", "Second attempts started by a hedge.";
        TimeoutTotal: Counter, "timeout_total", "Deadlines that expired.";
        ShutdownCancel: Counter, "shutdown_cancel_total", "Calls cancelled by shutdown.";
        SchedulerActive: Gauge, "scheduler_active", "Jobs that hold a slot.";
        SchedulerRestart: Counter, "scheduler_restart_total", "Restarts of supervised jobs.";
        SchedulerPending: Gauge, "scheduler_pending", "Jobs waiting for a slot.";
    }
    "taskwright_" {
        CallDuration: Histogram, "call_duration_seconds", "Time from call to end, as the caller sees it.";
        AttemptDuration: Histogram, "attempt_duration_seconds", "Time that the work of one attempt took.";
        QueueWait: Histogram, "queue_wait_seconds", "Time that an attempt waited in a layer's queue.";
        RefusedTotal: Counter, "refused_total", "Calls and jobs that were refused.";
        JobDuration: Histogram, "job_duration_seconds", "Time for which a job was active.";
        JobWait: Histogram, "job_wait_seconds", "Time that a job waited for a slot, once it was due.";
        #[cfg_attr(not(feature = "redis"), allow(dead_code))]
        QuotaFallback: Gauge, "quota_fallback", "1 while Redis fails and the process is on its share of the quota.";
    }
}

impl Metric {
    /// The metrics that every kind has. Only these carry the `type` label.
    pub(super) const COMMON: &[Self] = &[
        Self::ExecTotal,
        Self::ExecInProgress,
        Self::FutureTotal,
        Self::FutureInProgress,
        Self::FutureError,
        Self::FutureCancel,
        Self::FutureTime,
    ];

    /// Returns the label that says whose series it is.
    #[cfg(any(feature = "metrics", feature = "metrics-024"))]
    pub(super) fn owner_label(self) -> &'static str {
        if self == Self::QuotaFallback { "quota" } else { "executor" }
    }

    pub(super) fn metric_type(self) -> MetricType {
        Self::TABLE[self as usize].0
    }
}

macro_rules! kinds {
    ($($(#[$cfg:meta])? $kind:ident: $label:literal, [$($own:ident),*];)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Kind {
            $($(#[$cfg])? $kind,)+
        }

        impl Kind {
            /// The `type` label.
            pub(super) fn label(self) -> &'static str {
                match self {
                    $($(#[$cfg])? Self::$kind => $label,)+
                }
            }

            /// Returns the metrics that this kind has besides the common ones.
            pub(super) fn own(self) -> &'static [Metric] {
                match self {
                    $($(#[$cfg])? Self::$kind => &[$(Metric::$own),*],)+
                }
            }
        }
    };
}

// The order of a kind's metrics of one type matters, since the guards pick them with `Kind::nth`.
kinds! {
    Tokio: "tokio", [];
    Sync: "sync", [];
    ThreadPool: "threadpool", [];
    #[cfg(feature = "process")]
    ProcessPool: "processpool", [];
    Map: "map", [];
    FlatMap: "flat_map", [];
    Retry: "retry", [RetryTotal, RetryQueue, RetryDelay];
    Poll: "poll", [PollTotal, PollError, PollTime];
    Timeout: "timeout", [TimeoutTotal];
    Deadline: "deadline", [TimeoutTotal];
    Throttle: "throttle", [ThrottleQueue];
    SheddingThrottle: "throttle", [ThrottleQueue, ShedTotal];
    RateLimit: "rate_limit", [RateLimitQueue];
    Adaptive: "adaptive", [ThrottleQueue, AdaptiveLimit, ShedTotal];
    Breaker: "breaker", [BreakerOpen];
    Hedge: "hedge", [HedgeTotal];
    CancelOnShutdown: "cancel_on_shutdown", [ShutdownCancel];
    Scheduler: "scheduler", [SchedulerPending, SchedulerActive];
}

impl Kind {
    pub(super) fn is_base(self) -> bool {
        matches!(self.label(), "tokio" | "sync" | "threadpool" | "processpool")
    }

    /// Returns whether calls may wait in a queue in this kind of layer.
    pub(super) fn has_queue(self) -> bool {
        let is_pool = matches!(self.label(), "threadpool" | "processpool");
        is_pool
            || matches!(
                self,
                Self::Throttle | Self::SheddingThrottle | Self::RateLimit | Self::Adaptive
            )
    }

    /// Returns the usual reasons for which this kind refuses a call.
    pub(super) fn reasons(self) -> &'static [Reason] {
        match self {
            Self::Throttle => &[Reason::QueueFull],
            Self::SheddingThrottle | Self::Adaptive => &[Reason::QueueFull, Reason::Shed],
            Self::RateLimit => &[Reason::RateLimited, Reason::TooLate],
            Self::Breaker => &[Reason::CircuitOpen],
            Self::Scheduler => &[Reason::QueueFull],
            _ => &[],
        }
    }

    /// Returns the `n`th of this kind's own metrics that have this type.
    pub(super) fn nth(self, metric_type: MetricType, n: usize) -> Option<Metric> {
        self.own().iter().copied().filter(|metric| metric.metric_type() == metric_type).nth(n)
    }
}
