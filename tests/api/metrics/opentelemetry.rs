//! metrics-exporter-opentelemetry. Each handle of a gauge has a value of its own there, and a help
//! text serves only the next registration. One without it makes a second series.

use std::time::Duration;

use metrics_024::{
    Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit,
    set_default_local_recorder as install,
};
use opentelemetry_sdk::{
    error::OTelSdkResult,
    metrics::{
        SdkMeterProvider, Temporality,
        data::{AggregatedMetrics, MetricData, ResourceMetrics},
        exporter::PushMetricExporter,
    },
};
use tower::Service;

use super::*;

type Point = (String, f64);

/// Keeps the points of each export.
struct Exports(Log<Vec<Point>>);

impl PushMetricExporter for Exports {
    async fn export(&self, all: &ResourceMetrics) -> OTelSdkResult {
        let mut points = Vec::new();
        for metric in all.scope_metrics().flat_map(|scope| scope.metrics()) {
            let values: Vec<(Vec<_>, f64)> = match metric.data() {
                AggregatedMetrics::U64(MetricData::Sum(sum)) => sum
                    .data_points()
                    .map(|point| (point.attributes().collect(), point.value() as f64))
                    .collect(),
                AggregatedMetrics::F64(MetricData::Gauge(gauge)) => gauge
                    .data_points()
                    .map(|point| (point.attributes().collect(), point.value()))
                    .collect(),
                // Its count in thousands, and its sum.
                AggregatedMetrics::F64(MetricData::Histogram(histogram)) => histogram
                    .data_points()
                    .map(|it| (it.attributes().collect(), it.count() as f64 * 1000.0 + it.sum()))
                    .collect(),
                other => panic!("{other:?}"),
            };
            for (labels, value) in values {
                let label = |key| labels.iter().find(|label| label.key.as_str() == key);
                let labels = ["type", "outcome", "layer", "reason", "executor"]
                    .into_iter()
                    .filter_map(label);
                let name = metric.name().replace("more_executors_", "");
                points.push((labels.fold(name, |name, it| format!("{name} {}", it.value)), value));
            }
        }
        points.sort_by(|a, b| a.0.cmp(&b.0));
        self.0.push(points);
        Ok(())
    }

    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }

    fn temporality(&self) -> Temporality {
        Temporality::Cumulative
    }
}

struct Collector(SdkMeterProvider, Log<Vec<Point>>);

impl Collector {
    fn start() -> (Self, metrics_exporter_opentelemetry::Recorder) {
        let exports = Log::new();
        let (provider, recorder) = metrics_exporter_opentelemetry::Recorder::builder("test")
            .with_meter_provider(|it| it.with_periodic_exporter(Exports(exports.clone())))
            .build();
        (Self(provider, exports), recorder)
    }

    fn points(&self) -> Vec<Point> {
        self.0.force_flush().unwrap();
        self.1.get().pop().unwrap()
    }

    /// Fails too if a series comes twice.
    #[track_caller]
    fn assert_has(&self, series: Series) {
        assert_eq!(self.points(), Vec::from_iter(series));
    }
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_each_series_once_with_the_whole_sum_of_seconds() {
    let (collector, recorder) = Collector::start();
    let _installed = install(&recorder);
    let executor = Executor::named("sum").tokio();
    for _ in 0..40 {
        executor.run(|| after(ms(250), Outcome::Ok(1))).await.unwrap();
    }
    collector.assert_has(expected("sum", &[("tokio", [1, 1, 40, 0, 0, 0], 10.0)], &[]));
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_the_total_of_layers_of_one_name_and_of_their_successors() {
    let (collector, recorder) = Collector::start();
    let _installed = install(&recorder);
    let throttle = || ThrottleLayer::new(1).named("shared").layer(service_fn(|()| never()));
    for round in 1..=2 {
        let (mut first, mut second) = (throttle(), throttle());
        let _calls = [first.call(()), first.call(()), second.call(()), second.call(())];
        let counts = [2 * round, 2, 4 * round, 4, 0, 4 * (round - 1)];
        let rows = [("throttle", counts, f64::from(round - 1))];
        collector.assert_has(expected("shared", &rows, &[("throttle_queue", 2.0)]));
        after(ms(250), ()).await;
    }
}

/// Runs a hook between each counter's help text and its registration.
struct Hooked<F>(metrics_exporter_opentelemetry::Recorder, F);

impl<F: Fn()> Recorder for Hooked<F> {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_counter(name, unit, help);
    }
    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_gauge(name, unit, help);
    }
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        self.1();
        self.0.register_counter(key, metadata)
    }
    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        self.0.register_gauge(key, metadata)
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn opentelemetry_gets_each_series_once_from_threads_that_register_together() {
    let ((collector, recorder), registrations) = (Collector::start(), Count::default());
    // The first thread leaves the other the time to take its help text.
    let recorder = Hooked(recorder, || {
        if registrations.hit() == 1 {
            std::thread::sleep(ms(10));
        }
    });
    let build = || metrics_024::with_local_recorder(&recorder, || Executor::named("two").sync());
    let _executors = std::thread::scope(|scope| {
        let first = scope.spawn(build);
        block_until("the first is registering", || registrations.get() > 0);
        (build(), first.join().unwrap())
    });
    collector.assert_has(expected("two", &[("sync", [2, 2, 0, 0, 0, 0], 0.0)], &[]));
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_each_series_of_a_monitor_once() {
    let (collector, recorder) = Collector::start();
    let _installed = install(&recorder);
    monitor::make_traffic().await;
    let points = collector.points();
    let points =
        points.iter().filter_map(|(name, value)| Some((name.strip_prefix("taskwright_")?, *value)));
    let expected = [
        ("attempt_duration_seconds ok api", 4001.0),
        ("call_duration_seconds ok api", 4001.5),
        ("call_duration_seconds refused api", 2000.0),
        ("job_duration_seconds ok jobs", 2000.5),
        ("job_wait_seconds jobs", 2000.25),
        ("queue_wait_seconds throttle api", 4000.5),
        ("refused_total scheduler queue_full jobs", 0.0),
        ("refused_total throttle queue_full api", 2.0),
    ];
    assert_eq!(Vec::from_iter(points), expected);
}
