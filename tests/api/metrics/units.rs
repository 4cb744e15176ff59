//! The units that series declare.

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::*;

/// Keeps the name and the unit of each histogram that is described.
struct HistogramUnits(Log<(String, Option<Unit>)>);

impl Recorder for HistogramUnits {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, _: SharedString) {
        self.0.push((name.as_str().to_owned(), unit));
    }
    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        Counter::noop()
    }
    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

async fn run_a_call_and_a_job() {
    let executor = Executor::tokio().with_throttle(1).with_monitor();
    executor.run(|| async { Outcome::Ok(1) }).await.unwrap();
    Scheduler::builder().monitor().build().try_spawn(async {}).unwrap().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn every_histogram_is_in_seconds() {
    let recorder = HistogramUnits(Log::new());
    let _installed = metrics::set_default_local_recorder(&recorder);
    run_a_call_and_a_job().await;

    let mut described = recorder.0.get();
    described.sort_by(|a, b| a.0.cmp(&b.0));
    described.dedup();
    let names = ["attempt_duration", "call_duration", "job_duration", "job_wait", "queue_wait"];
    assert_eq!(
        described,
        names.map(|name| (format!("taskwright_{name}_seconds"), Some(Unit::Seconds)))
    );
}

#[tokio::test(start_paused = true)]
async fn an_exporter_that_adds_units_to_names_changes_none_of_ours() {
    let type_lines = async |builder: PrometheusBuilder| {
        let recorder = builder.build_recorder();
        let _installed = metrics::set_default_local_recorder(&recorder);
        run_a_call_and_a_job().await;
        let text = recorder.handle().render();
        let mut lines =
            Vec::from_iter(text.lines().filter(|it| it.starts_with("# TYPE")).map(str::to_owned));
        lines.sort();
        lines
    };
    let plain = type_lines(PrometheusBuilder::new()).await;
    assert!(plain.iter().any(|line| line.contains("taskwright_call_duration_seconds ")));
    assert_eq!(type_lines(PrometheusBuilder::new().with_recommended_naming(true)).await, plain);
}
