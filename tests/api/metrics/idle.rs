//! Series that the exporter drops after its `idle_timeout`.

use metrics_util::MetricKindMask;
use tower::Service;

use super::*;

/// Drops a series at the first render that finds it unchanged.
fn forgetful() -> PrometheusRecorder {
    PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, Some(ms(1))).build_recorder()
}

/// The exporter is on the real clock, and the layers on the paused one, which moves by 1 s.
async fn idle_out(recorder: &PrometheusRecorder) {
    eventually("every series has idled out", || series(recorder).is_empty()).await;
    after(secs(1), ()).await;
}

#[tokio::test(start_paused = true)]
async fn a_series_that_idled_out_returns_with_the_next_call() {
    let recorder = forgetful();
    let _installed = install(&recorder);
    let executor = Executor::sync();
    for _ in 0..2 {
        idle_out(&recorder).await;
        executor.submit(|| Outcome::<u32>::Err(Oops::Task(1))).await.unwrap_err();
        let rows = [("sync", [0, 1, 1, 0, 1, 0], 0.0)];
        assert_eq!(series(&recorder), expected("default", &rows, &[]));
    }
}

#[tokio::test(start_paused = true)]
async fn calls_from_before_an_idle_out_are_counted_and_gauges_are_restored() {
    let recorder = forgetful();
    let _installed = install(&recorder);
    let mut service = ThrottleLayer::new(1).layer(service_fn(|outcome: Outcome| async { outcome }));
    let [first, second, third] = [(); 3].map(|()| service.call(Err(Oops::Task(1))));
    idle_out(&recorder).await;
    first.await.unwrap_err();
    let rows = [("throttle", [0, 1, 0, 2, 1, 0], 1.0)];
    assert_eq!(series(&recorder), expected("default", &rows, &[("throttle_queue", 2.0)]));

    idle_out(&recorder).await;
    drop((second, third, service));
    let rows = [("throttle", [0, 0, 0, 0, 0, 2], 4.0)];
    assert_eq!(series(&recorder), expected("default", &rows, &[("throttle_queue", 0.0)]));
}

#[tokio::test(start_paused = true)]
async fn a_retry_in_the_middle_of_a_call_brings_its_series_back() {
    let recorder = forgetful();
    let _installed = install(&recorder);
    let executor = Executor::tokio().with_retry(Backoff::default().sleep(ms(500)));
    let _handle = executor.submit(|| async { Outcome::<u32>::Err(Oops::Task(1)) });
    settle().await;
    idle_out(&recorder).await;
    let rows = [("tokio", [0, 1, 1, 0, 1, 0], 0.0), ("retry", [0, 1, 0, 1, 0, 0], 0.0)];
    let own = [("retry_total", 1.0), ("retry_queue", 1.0), ("retry_delay_total", 0.5)];
    assert_eq!(series(&recorder), expected("default", &rows, &own));
}

#[tokio::test(start_paused = true)]
async fn schedulers_of_one_name_each_bring_back_their_own_jobs() {
    let recorder = forgetful();
    let _installed = install(&recorder);
    let schedulers = [(); 2].map(|()| Scheduler::builder().limit(1).build());
    let spawn_on_each = || schedulers.each_ref().map(|on| on.try_spawn(never()).unwrap());
    spawn_on_each();
    idle_out(&recorder).await;
    spawn_on_each();
    let rows = [("scheduler", [0, 2, 2, 4, 0, 0], 0.0)];
    let own = [("scheduler_active", 2.0), ("scheduler_pending", 2.0)];
    assert_eq!(series(&recorder), expected("default", &rows, &own));

    idle_out(&recorder).await;
    for scheduler in &schedulers {
        scheduler.close().await;
    }
    assert_gauges_are_zero(&recorder, &["exec_inprogress"]);
}

#[test]
fn threads_that_return_together_after_an_idle_out_lose_no_count() {
    let recorder = forgetful();
    let executor = metrics::with_local_recorder(&recorder, Executor::sync);
    block_until("every series has idled out", || series(&recorder).is_empty());
    std::thread::sleep(ms(150));
    let (start, calls) = (std::sync::Barrier::new(4), Count::default());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let (_installed, mut executor) = (install(&recorder), executor.clone());
                start.wait();
                // Long enough for renewals to happen under load too.
                let began = std::time::Instant::now();
                while began.elapsed() < ms(250) {
                    let call = executor.call(|| Outcome::<u32>::Err(Oops::Task(1)));
                    futures::executor::block_on(call).unwrap_err();
                    calls.hit();
                }
            });
        }
    });
    let (series, calls) = (series(&recorder), calls.get() as f64);
    let read = |name| series.get(&format!("{name} sync default")).copied();
    assert_eq!(
        ["future_total", "future_error_total", "future_inprogress", "exec_inprogress"].map(read),
        [calls, calls, 0.0, 1.0].map(Some)
    );
}
