//! A recorder of `metrics` 0.24, alone and beside one of 0.25.

use metrics_024::set_default_local_recorder as install_024;
use metrics_exporter_prometheus_018 as exporter_024;
use metrics_util_020::MetricKindMask;
use tower::Service;

use super::*;

fn recorder_024() -> exporter_024::PrometheusRecorder {
    exporter_024::PrometheusBuilder::new().build_recorder()
}

fn series_024(recorder: &exporter_024::PrometheusRecorder) -> Series {
    parse(&recorder.handle().render())
}

/// Gives the series that it should leave.
async fn work() -> Series {
    let web = Executor::named("web").tokio().with_timeout(ms(300));
    web.submit(never).await.unwrap_err();
    never().within(ms(1)).await.unwrap_err();
    let rows = [("tokio", [1, 0, 1, 0, 0, 1], 0.3), ("timeout", [1, 0, 1, 0, 1, 0], 0.3)];
    let mut all = expected("web", &rows, &[("timeout_total", 1.0)]);
    all.insert("timeout_total internal".to_owned(), 1.0);
    all
}

#[tokio::test(start_paused = true)]
async fn a_024_recorder_alone_gets_every_series_with_help() {
    let old = recorder_024();
    let _installed = install_024(&old);
    let all = work().await;
    assert_eq!(series_024(&old), all);
    assert_eq!(old.handle().render().matches("# HELP more_executors_").count(), 8);
}

#[tokio::test(start_paused = true)]
async fn recorders_of_both_versions_get_the_same_series() {
    let (old, new) = (recorder_024(), recorder());
    let _installed = (install_024(&old), install(&new));
    let all = work().await;
    assert_eq!([series_024(&old), series(&new)], [all.clone(), all]);
}

#[tokio::test(start_paused = true)]
async fn whichever_version_comes_later_gets_the_later_calls_and_true_levels() {
    for old_is_first in [true, false] {
        let (old, new) = (recorder_024(), recorder());
        let install_one =
            |is_old: bool| (is_old.then(|| install_024(&old)), (!is_old).then(|| install(&new)));
        let both = || {
            let (old, new) = (series_024(&old), series(&new));
            if old_is_first { [old, new] } else { [new, old] }
        };
        let throttle = |counts, queue| {
            expected("default", &[("throttle", counts, 0.0)], &[("throttle_queue", queue)])
        };

        let _first = install_one(old_is_first);
        let mut service = ThrottleLayer::new(1).layer(service_fn(|()| never()));
        let earlier = [service.call(()), service.call(())];
        let _second = install_one(!old_is_first);
        let later = service.call(());
        assert_eq!(both(), [3, 1].map(|begun| throttle([1, 1, begun, 3, 0, 0], 2.0)));
        drop((earlier, later, service));
        assert_eq!(both(), [3, 1].map(|begun| throttle([1, 0, begun, 0, 0, 3], 0.0)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_024_series_that_idled_out_returns() {
    let builder = exporter_024::PrometheusBuilder::new();
    let old = builder.idle_timeout(MetricKindMask::ALL, Some(ms(1))).build_recorder();
    let _installed = install_024(&old);
    let executor = Executor::sync();
    eventually("every series has idled out", || series_024(&old).is_empty()).await;
    after(secs(1), ()).await;
    executor.submit(|| Outcome::<u32>::Err(Oops::Task(1))).await.unwrap_err();
    assert_eq!(series_024(&old), expected("default", &[("sync", [0, 1, 1, 0, 1, 0], 0.0)], &[]));
}

#[tokio::test]
async fn the_switch_at_0_leaves_no_024_series() {
    if std::env::var_os("MORE_EXECUTORS_PROMETHEUS").is_none() {
        let test = "metrics::versions::the_switch_at_0_leaves_no_024_series";
        return run_alone(test, "MORE_EXECUTORS_PROMETHEUS", "0");
    }
    let old = recorder_024();
    let _installed = install_024(&old);
    Executor::tokio().submit(never).within(ms(1)).await.unwrap_err();
    assert_eq!(old.handle().render(), "");
}
