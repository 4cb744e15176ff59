//! The only file that knows the `metrics` crate, and that runs a recorder's code.

#![cfg_attr(not(any(feature = "metrics", feature = "metrics-024")), allow(unused))]

use std::sync::{Arc, LazyLock};

use super::{
    event_counters,
    names::{Metric, MetricType},
    registration_lock::RegistrationLock,
};
use crate::util::{emit, unwind};

/// `Some` if the environment forces metrics on or off.
static FORCED: LazyLock<Option<bool>> =
    LazyLock::new(|| match std::env::var("MORE_EXECUTORS_PROMETHEUS").as_deref() {
        Ok("0") => Some(false),
        Ok("1") => Some(true),
        Ok("") | Err(_) => None,
        Ok(value) => {
            emit!(warn, value, "MORE_EXECUTORS_PROMETHEUS is neither 0 nor 1; ignoring it");
            None
        }
    });

/// Identifies a recorder for as long as it exists.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RecorderId {
    address: usize,
    /// `metrics` cannot say whether a recorder is installed. But the no-op recorder that it uses
    /// when there is none is zero-sized, so a recorder that has a size is a real one.
    pub(super) has_size: bool,
}

impl RecorderId {
    /// Returns `None` if nothing should be reported to this recorder.
    #[inline]
    fn of<R: ?Sized>(recorder: &R) -> Option<Self> {
        let address = std::ptr::from_ref(recorder).addr();
        let has_size = size_of_val(recorder) > 0;
        FORCED.unwrap_or(has_size).then_some(Self { address, has_size })
    }
}

/// A counter, a gauge or a histogram whose panics are caught and logged. The handle is `None` only
/// during the drop.
pub(super) struct Instrument(Option<Box<dyn Handle>>);

/// The operations that the instruments of every version of `metrics` have in common.
trait Handle: Send + Sync {
    fn add(&self, amount: f64);

    /// Sets a gauge. Other instruments ignore it.
    fn set(&self, _value: f64) {}
}

impl Instrument {
    pub(super) fn add(&self, amount: f64) {
        if let Some(handle) = &self.0 {
            unwind::contain("metrics recorder", || handle.add(amount));
        }
    }

    pub(super) fn set(&self, value: f64) {
        if let Some(handle) = &self.0 {
            unwind::contain("metrics recorder", || handle.set(value));
        }
    }
}

impl Drop for Instrument {
    fn drop(&mut self) {
        unwind::discard(self.0.take());
    }
}

/// A version of the `metrics` crate. Its functions go to this thread's current recorder.
pub(super) struct Version {
    /// Returns the current recorder, or `None` if nothing should be reported to it.
    pub(super) find: fn() -> Option<RecorderId>,
    /// A cheaper check than `find`, which is all that a call runs while there is no recorder.
    has_size: fn() -> bool,
    /// Registers a metric with the given labels and then its owner's. Returns `None` if the
    /// recorder panicked.
    pub(super) register: Register,
}

/// The labels of a series besides `executor`, as pairs of name and value.
pub(super) type Labels = [Option<(&'static str, &'static str)>; 2];

type Register = fn(Metric, Labels, &Arc<str>, &RegistrationLock) -> Option<Instrument>;

macro_rules! handles {
    ($metrics:ident) => {
        impl Handle for $metrics::Counter {
            fn add(&self, amount: f64) {
                self.increment(amount as u64);
            }
        }
        impl Handle for $metrics::Histogram {
            fn add(&self, sample: f64) {
                self.record(sample);
            }
        }
        impl Handle for $metrics::Gauge {
            fn add(&self, amount: f64) {
                self.increment(amount);
            }
            fn set(&self, value: f64) {
                $metrics::Gauge::set(self, value);
            }
        }
    };
}

#[cfg(feature = "metrics")]
handles!(metrics);
#[cfg(feature = "metrics-024")]
handles!(metrics_024);

macro_rules! version {
    ($metrics:ident) => {{
        use $metrics::{Key, Label, Level, Metadata, Unit, with_recorder};
        const METADATA: Metadata<'static> = Metadata::new("taskwright", Level::INFO, None);

        let register: Register = |metric, labels, executor, _lock| {
            let (metric_type, name, help) = Metric::TABLE[metric as usize];
            let labels = labels.into_iter().flatten().map(|(name, value)| Label::new(name, value));
            let labels = labels.chain([Label::new(metric.owner_label(), Arc::clone(executor))]);
            let key = Key::from_parts(name, Vec::from_iter(labels));
            let register = |recorder: &dyn $metrics::Recorder| {
                Instrument(Some(if metric_type == MetricType::Counter {
                    recorder.describe_counter(name.into(), None, help.into());
                    Box::new(recorder.register_counter(&key, &METADATA))
                } else if metric_type == MetricType::Histogram {
                    // The sums of seconds get no unit, since an exporter may add that to a name that
                    // lacks it.
                    recorder.describe_histogram(name.into(), Some(Unit::Seconds), help.into());
                    Box::new(recorder.register_histogram(&key, &METADATA))
                } else {
                    recorder.describe_gauge(name.into(), None, help.into());
                    Box::new(recorder.register_gauge(&key, &METADATA))
                }))
            };
            unwind::contain("metrics recorder", || with_recorder(register))
        };
        #[inline]
        fn find() -> Option<RecorderId> {
            with_recorder(|recorder| RecorderId::of(recorder))
        }
        #[inline]
        fn has_size() -> bool {
            with_recorder(|recorder| size_of_val(recorder) > 0)
        }
        Version { find, has_size, register }
    }};
}

pub(super) const VERSIONS: &[Version] = &[
    #[cfg(feature = "metrics")]
    version!(metrics),
    #[cfg(feature = "metrics-024")]
    version!(metrics_024),
];

/// Returns whether metrics are on: forced on, or not forced off and with a recorder installed.
pub(super) fn is_any() -> bool {
    !VERSIONS.is_empty() && FORCED.unwrap_or_else(is_installed)
}

#[inline]
pub(super) fn is_installed() -> bool {
    VERSIONS.iter().any(|version| (version.has_size)())
}

pub(super) fn is_forced_on() -> bool {
    *FORCED == Some(true)
}

/// Counts one occurrence of an event for which no layer keeps an instrument.
pub(super) fn count_once(metric: Metric, executor: &Arc<str>) {
    for (index, version) in VERSIONS.iter().enumerate() {
        if let Some(recorder) = (version.find)() {
            event_counters::increment(index, recorder, metric, executor);
        }
    }
}
