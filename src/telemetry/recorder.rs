//! The only file that knows the `metrics` crate.

use std::sync::{Arc, LazyLock};

pub(super) use metrics::{Counter, Gauge};
use metrics::{Key, Label, Level, Metadata};

use super::{Recorder, names::Metric};

const METADATA: Metadata<'static> = Metadata::new("taskwright", Level::INFO, None);

/// `Some` if the environment forces metrics on or off.
static FORCED: LazyLock<Option<bool>> =
    LazyLock::new(|| match std::env::var("MORE_EXECUTORS_PROMETHEUS").as_deref() {
        Ok("0") => Some(false),
        Ok("1") => Some(true),
        Ok("") | Err(_) => None,
        Ok(value) => {
            tracing::warn!(value, "MORE_EXECUTORS_PROMETHEUS is neither 0 nor 1; ignoring it");
            None
        }
    });

#[inline]
pub(super) fn find() -> Recorder {
    // `metrics` cannot say whether a recorder is installed, but its stand-in has no size.
    let sized = metrics::with_recorder(|recorder| size_of_val(recorder) > 0);
    match (*FORCED, sized) {
        (Some(false), _) | (None, false) => Recorder::Absent,
        (Some(true), false) => Recorder::Unknown,
        (_, true) => Recorder::Installed,
    }
}

fn key(metric: Metric, kind: Option<&'static str>, executor: &Arc<str>) -> Key {
    let kind = kind.map(|kind| Label::new("type", kind));
    let executor = Label::new("executor", Arc::clone(executor));
    Key::from_parts(metric.name, Vec::from_iter(kind.into_iter().chain([executor])))
}

pub(super) fn counter(metric: Metric, kind: Option<&'static str>, executor: &Arc<str>) -> Counter {
    metrics::with_recorder(|recorder| {
        recorder.describe_counter(metric.name.into(), None, metric.help.into());
        recorder.register_counter(&key(metric, kind, executor), &METADATA)
    })
}

pub(super) fn gauge(metric: Metric, kind: Option<&'static str>, executor: &Arc<str>) -> Gauge {
    metrics::with_recorder(|recorder| {
        recorder.describe_gauge(metric.name.into(), None, metric.help.into());
        recorder.register_gauge(&key(metric, kind, executor), &METADATA)
    })
}
