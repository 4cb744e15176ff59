//! Series as the real Prometheus exporter renders them.

#[cfg(feature = "reqwest-013")]
mod http;
mod idle;
mod monitor;
#[cfg(feature = "metrics-024")]
mod opentelemetry;
mod overload;
mod queries;
mod recorders;
#[cfg(feature = "metrics-024")]
mod statsd;
mod units;
#[cfg(feature = "metrics-024")]
mod versions;

use std::collections::BTreeMap;

use metrics::set_default_local_recorder as install;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use taskwright::{
    Backoff, Executor, Fault, Promise, Scheduler,
    layer::{PollDescriptor, PollLayer, ThrottleLayer, TimeoutLayer},
};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

type Series = BTreeMap<String, f64>;

fn recorder() -> PrometheusRecorder {
    PrometheusBuilder::new().build_recorder()
}

pub fn series(recorder: &PrometheusRecorder) -> Series {
    parse(&recorder.handle().render())
}

/// Each series as `name type executor`, without the prefix, to the microsecond.
fn parse(text: &str) -> Series {
    let parse = |line: &str| {
        let (name, rest) = line.strip_prefix("more_executors_")?.split_once('{')?;
        let (labels, value) = rest.rsplit_once("\"} ")?;
        let labels = labels.replacen("type=\"", "", 1).replacen("\",", " ", 1).replacen(
            "executor=\"",
            "",
            1,
        );
        Some((format!("{name} {labels}"), (value.parse::<f64>().ok()? * 1e6).round() / 1e6))
    };
    text.lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| parse(line).expect(line))
        .collect()
}

/// Every series there should be. A row is a type, how many were built and live, and its calls:
/// begun, in progress, failed, cancelled, and seconds.
fn expected(executor: &str, rows: &[(&str, [u8; 6], f64)], own: &[(&str, f64)]) -> Series {
    const NAMES: [&str; 6] = [
        "exec_total",
        "exec_inprogress",
        "future_total",
        "future_inprogress",
        "future_error_total",
        "future_cancel_total",
    ];
    let mut series =
        Series::from_iter(own.iter().map(|(name, value)| (format!("{name} {executor}"), *value)));
    for (kind, counts, seconds) in rows {
        let values =
            NAMES.into_iter().zip(counts.map(f64::from)).chain([("future_time_total", *seconds)]);
        series.extend(values.map(|(name, value)| (format!("{name} {kind} {executor}"), value)));
    }
    series
}

#[track_caller]
fn assert_gauges_are_zero(recorder: &PrometheusRecorder, including: &[&str]) {
    let is_gauge = |name: &str| {
        ["future_inprogress", "_queue", "scheduler_"]
            .iter()
            .chain(including)
            .any(|part| name.contains(part))
    };
    let gauges = Series::from_iter(series(recorder).into_iter().filter(|(name, _)| is_gauge(name)));
    assert!(!gauges.is_empty() && gauges.values().all(|value| *value == 0.0), "{gauges:#?}");
}

#[tokio::test(start_paused = true)]
async fn timeout_retry_and_throttle() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let web = Executor::named("web")
        .tokio()
        .with_timeout(ms(300))
        .with_retry(Backoff::default().max_attempts(2).sleep(ms(250)))
        .with_throttle(1)
        .with_cancel_on_shutdown();
    // 0 to 850 ms: two timeouts around a back-off. Then a success until 950, and a cancel at 1000.
    let handles =
        [web.submit(never), web.clone().submit(|| after(ms(100), Ok(1))), web.submit(never)];
    after(ms(400), ()).await;
    let rows = [
        ("tokio", [1, 1, 1, 0, 0, 1], 0.3),
        ("timeout", [1, 1, 1, 0, 1, 0], 0.3),
        ("retry", [1, 1, 1, 1, 0, 0], 0.0),
        ("throttle", [1, 1, 3, 3, 0, 0], 0.0),
        ("cancel_on_shutdown", [1, 1, 3, 3, 0, 0], 0.0),
    ];
    let own = [
        ("timeout_total", 1.0),
        ("retry_total", 0.0),
        ("retry_queue", 1.0),
        ("retry_delay_total", 0.0),
        ("throttle_queue", 2.0),
        ("shutdown_cancel_total", 0.0),
    ];
    assert_eq!(series(&recorder), expected("web", &rows, &own));

    after(ms(600), ()).await;
    web.shutdown().await;
    assert_eq!(
        taskwright::promise::collect_outcomes(handles).await,
        [fault(Fault::TimedOut), Ok(1), fault(Fault::Cancelled)]
    );
    let rows = [
        ("tokio", [1, 0, 4, 0, 0, 3], 0.75),
        ("timeout", [1, 0, 4, 0, 2, 1], 0.75),
        ("retry", [1, 0, 3, 0, 1, 1], 1.0),
        ("throttle", [1, 0, 3, 0, 1, 1], 2.8),
        ("cancel_on_shutdown", [1, 0, 3, 0, 1, 1], 2.8),
    ];
    let own = [
        ("timeout_total", 2.0),
        ("retry_total", 1.0),
        ("retry_queue", 0.0),
        ("retry_delay_total", 0.25),
        ("throttle_queue", 0.0),
        ("shutdown_cancel_total", 1.0),
    ];
    assert_eq!(series(&recorder), expected("web", &rows, &own));
}

#[tokio::test(start_paused = true)]
async fn poll_and_the_maps_across_bind() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let polls = Count::default();
    let watch = PollLayer::new(move |batch: Vec<PollDescriptor<u32, u32, Oops>>| {
        let failed = polls.hit() == 1;
        async move {
            after(ms(20), ()).await;
            if failed { Err("down".into()) } else { Ok((batch[0].yield_result(1), None).1) }
        }
    });
    let remote = Executor::named("remote")
        .sync()
        .bind(Outcome::Ok)
        .with_poll(watch.interval(ms(500)).tolerate_errors(1))
        .with_flat_map(|n: u32| after(ms(10), Ok(n)))
        .with_map(|n: u32| n)
        .with_try_map(|n: u32| Outcome::<u32>::Err(Oops::Task(n)));
    assert_eq!(remote.submit(1).await, Err(Oops::Task(1)));
    let rows = [
        ("sync", [1, 1, 1, 0, 0, 0], 0.0),
        ("poll", [1, 1, 1, 0, 0, 0], 0.54),
        ("flat_map", [1, 1, 1, 0, 0, 0], 0.55),
        ("map", [2, 2, 2, 0, 1, 0], 1.1),
    ];
    let own = [("poll_total", 2.0), ("poll_error_total", 1.0), ("poll_time_total", 0.04)];
    assert_eq!(series(&recorder), expected("remote", &rows, &own));
}

#[tokio::test(start_paused = true)]
async fn the_scheduler() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let scheduler = Scheduler::builder().name("jobs").limit(1).pending_limit(2).build();
    scheduler.try_spawn(after(ms(100), Outcome::Ok(1))).unwrap();
    scheduler.try_spawn(after(ms(200), Outcome::<u32>::Err(Oops::Task(1)))).unwrap();
    scheduler.try_spawn(never()).unwrap();
    scheduler.try_spawn(never()).unwrap_err();
    let own = [("scheduler_active", 1.0), ("scheduler_pending", 2.0)];
    assert_eq!(
        series(&recorder),
        expected("jobs", &[("scheduler", [1, 1, 4, 3, 1, 0], 0.0)], &own)
    );
    scheduler.wait_and_close(ms(500)).await.unwrap_err();
    let own = [("scheduler_active", 0.0), ("scheduler_pending", 0.0)];
    assert_eq!(
        series(&recorder),
        expected("jobs", &[("scheduler", [1, 0, 4, 0, 2, 1], 0.9)], &own)
    );
}

#[tokio::test(start_paused = true)]
async fn the_thread_pool() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let pool = Executor::thread_pool(1);
    assert_eq!(pool.submit(|| panic!("broken")).await, panicked::<u32>("broken"));
    assert_eq!(
        series(&recorder),
        expected("default", &[("threadpool", [1, 1, 1, 0, 1, 0], 0.0)], &[])
    );
}

#[tokio::test(start_paused = true)]
async fn a_layer_alone_has_its_own_name_and_within_counts_as_internal() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let layer = TimeoutLayer::new(ms(5)).named("alone");
    for _ in 0..2 {
        layer.layer(service_fn(|()| never())).oneshot(()).await.unwrap_err();
    }
    never().within(ms(1)).await.unwrap_err();
    let mut all =
        expected("alone", &[("timeout", [1, 1, 2, 0, 2, 0], 0.01)], &[("timeout_total", 2.0)]);
    all.insert("timeout_total internal".to_owned(), 1.0);
    assert_eq!(series(&recorder), all);
}

#[tokio::test(start_paused = true)]
async fn level_gauges_return_to_zero_however_calls_end() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let stack = || {
        Executor::tokio()
            .with_retry(Backoff::default())
            .with_throttle(ThrottleLayer::new(2).queue_limit(1))
            .with_timeout(secs(2))
    };
    for ending in ["cancel", "drop", "timeout", "shutdown"] {
        let stack = stack();
        let mut handles = [
            stack.submit(|| async { Err(Oops::Task(1)) }),
            stack.submit(never),
            stack.submit(never),
            stack.submit(never),
        ];
        settle().await;
        assert_eq!(
            (series(&recorder)["retry_queue default"], series(&recorder)["throttle_queue default"]),
            (1.0, 1.0)
        );
        match ending {
            "cancel" => {
                for handle in &mut handles {
                    handle.cancel().await;
                }
            }
            "drop" => drop(handles),
            "timeout" => after(secs(3), ()).await,
            _ => assert!(stack.shutdown_timeout(ms(1)).await.is_err()),
        }
        settle().await;
        assert_gauges_are_zero(
            &recorder,
            if ending == "shutdown" { &["exec_inprogress"] } else { &[] },
        );
    }

    let broken = stack().with_map(|_: u32| -> u32 { panic!("in map") });
    assert_eq!(broken.submit(|| async { Ok(1) }).await, panicked("in map"));
    let scheduler = Scheduler::new();
    scheduler.try_spawn(async { panic!("in a job") }).unwrap().await.unwrap_err();
    drop((broken, scheduler));
    assert_gauges_are_zero(&recorder, &["exec_inprogress"]);
    let series = series(&recorder);
    assert_eq!(
        (series["future_error_total map default"], series["future_cancel_total map default"]),
        (1.0, 0.0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_recorder_installed_late_gets_the_later_calls_and_no_negative_gauge() {
    let executor = Executor::tokio().with_throttle(1);
    let earlier = [(); 2].map(|()| executor.submit(|| after(secs(1), Outcome::Ok(1))));
    let recorder = recorder();
    let _installed = install(&recorder);
    Promise::join(earlier).await.unwrap();
    executor.submit(|| async { Outcome::Ok(1) }).await.unwrap();
    let rows = [("tokio", [1, 1, 2, 0, 0, 0], 1.0), ("throttle", [1, 1, 1, 0, 0, 0], 0.0)];
    assert_eq!(series(&recorder), expected("default", &rows, &[("throttle_queue", 0.0)]));
}

#[test]
fn an_awkward_name_stays_one_label_value_and_every_series_has_help() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let _executor = Executor::named("a \"b\"\nżółć").sync();
    assert_eq!(
        series(&recorder),
        expected(r#"a \"b\"\nżółć"#, &[("sync", [1, 1, 0, 0, 0, 0], 0.0)], &[])
    );
    assert_eq!(recorder.handle().render().matches("# HELP more_executors_").count(), 7);
}

#[tokio::test]
async fn the_switch_at_0_leaves_no_series() {
    if std::env::var_os("MORE_EXECUTORS_PROMETHEUS").is_none() {
        return run_alone(
            "metrics::the_switch_at_0_leaves_no_series",
            "MORE_EXECUTORS_PROMETHEUS",
            "0",
        );
    }
    let recorder = recorder();
    let _installed = install(&recorder);
    Executor::tokio().with_throttle(1).submit(never).within(ms(1)).await.unwrap_err();
    Scheduler::new().try_spawn(async {}).unwrap().await.unwrap();
    assert_eq!(recorder.handle().render(), "");
}

#[tokio::test]
async fn the_switch_at_1_reaches_a_recorder_without_size_and_a_later_real_one() {
    use metrics::{
        Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit,
    };
    if std::env::var_os("MORE_EXECUTORS_PROMETHEUS").is_none() {
        let test = "metrics::the_switch_at_1_reaches_a_recorder_without_size_and_a_later_real_one";
        return run_alone(test, "MORE_EXECUTORS_PROMETHEUS", "1");
    }
    static BEHIND: std::sync::LazyLock<PrometheusRecorder> = std::sync::LazyLock::new(recorder);
    struct Sizeless;
    impl Recorder for Sizeless {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
            BEHIND.register_counter(key, metadata)
        }
        fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
            BEHIND.register_gauge(key, metadata)
        }
        fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
            BEHIND.register_histogram(key, metadata)
        }
    }
    let (executor, real) = (Executor::sync(), recorder());
    for (installed, rendered) in [(&Sizeless as &dyn Recorder, &*BEHIND), (&real, &real)] {
        let _installed = install(installed);
        executor.submit(|| Outcome::Ok(1)).await.unwrap();
        assert_eq!(series(rendered)["future_total sync default"], 1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn rate_limit_and_deadline() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let rate = taskwright::layer::RateLimitLayer::new(1, secs(1)).per_key();
    let api = Executor::named("api").tokio().with_rate_limit(rate).with_deadline(ms(1500));
    // The first expires, the second waits and expires, and the third cannot fit.
    let handles = [(); 3].map(|()| api.task().key("never a label").submit(never));
    settle().await;
    assert_eq!(series(&recorder)["rate_limit_queue api"], 1.0);
    taskwright::promise::collect_outcomes(handles).await;
    let rows = [
        ("tokio", [1, 1, 2, 0, 0, 2], 2.0),
        ("rate_limit", [1, 1, 3, 0, 1, 2], 3.0),
        ("deadline", [1, 1, 3, 0, 3, 0], 3.0),
    ];
    assert_eq!(
        series(&recorder),
        expected("api", &rows, &[("rate_limit_queue", 0.0), ("timeout_total", 2.0)])
    );
}

#[tokio::test(start_paused = true)]
async fn restarts_and_delayed_jobs() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let scheduler = Scheduler::builder().name("jobs").build();
    scheduler.job().after(secs(60)).try_spawn(async {}).unwrap();
    let failing = scheduler
        .job()
        .supervise(Backoff::default(), |_| async { Outcome::<()>::Err(Oops::Task(1)) });
    failing.unwrap().await.unwrap_err();
    let own =
        [("scheduler_active", 0.0), ("scheduler_pending", 1.0), ("scheduler_restart_total", 2.0)];
    assert_eq!(
        series(&recorder),
        expected("jobs", &[("scheduler", [1, 1, 2, 1, 1, 0], 3.0)], &own)
    );
}
