//! A monitor's series. Each histogram is read as its count and its sum.

use futures::future::join_all;
use taskwright::{
    Verdict, deadline,
    layer::{BreakerLayer, HedgeLayer, MonitorLayer, RateLimitLayer, RetryLayer},
};
use tower::ServiceBuilder;

use super::*;

/// Each series that is not 0, as `name labels count` or `name labels count seconds`.
pub fn monitored(recorder: &PrometheusRecorder) -> Vec<String> {
    let text = recorder.handle().render();
    let read = |line: &str| {
        let (series, value) = line.strip_prefix("taskwright_")?.rsplit_once(' ')?;
        let (name, labels) = series.split_once('{')?;
        let labels = Vec::from_iter(labels.split('"').skip(1).step_by(2)).join(" ");
        Some(((name.to_owned(), labels), value.parse::<f64>().ok()?))
    };
    let all = BTreeMap::from_iter(text.lines().filter_map(read));
    let show = |((name, labels), count): (&(String, String), &f64)| match name
        .strip_suffix("_seconds_count")
    {
        Some(name) => {
            let sum = all[&(format!("{name}_seconds_sum"), labels.clone())];
            Some(format!("{name} {labels} {count} {}", (sum * 1e6).round() / 1e6))
        }
        None => name.ends_with("_total").then(|| format!("{name} {labels} {count}")),
    };
    all.iter().filter(|(_, value)| **value > 0.0).filter_map(show).collect()
}

#[tokio::test(start_paused = true)]
async fn a_call_its_attempts_and_its_waits_are_timed_apart() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let api = Executor::named("api")
        .tokio()
        .with_timeout(secs(2))
        .with_throttle(1)
        .with_retry(Backoff::default().max_attempts(2))
        .with_monitor();
    let attempts = Count::default();
    let mends = || after(if attempts.hit() == 1 { secs(9) } else { ms(100) }, Outcome::Ok(1));
    let (first, second) =
        tokio::join!(api.run(mends), api.task().key("ada").run(|| after(ms(300), Outcome::Ok(2))));
    assert_eq!((first, second), (Ok(1), Ok(2)));
    let expected = [
        "attempt_duration ok api 2 0.4",
        "attempt_duration timeout api 1 2",
        "call_duration ok api 2 5.4",
        "queue_wait throttle api 3 2",
    ];
    assert_eq!(monitored(&recorder), expected);
}

#[tokio::test(start_paused = true)]
async fn each_ending_has_its_outcome() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let judge = |outcome: &Outcome| {
        if *outcome == Ok(503) { Verdict::Failed(None) } else { Verdict::Answered }
    };
    let api =
        Executor::named("api").tokio().with_classifier(judge).with_deadline(secs(4)).with_monitor();
    assert_eq!(api.run(|| after(secs(1), Ok(503))).await, Ok(503));
    api.run(|| after(secs(2), Err(Oops::Task(1)))).await.unwrap_err();
    api.run(never).await.unwrap_err();
    deadline::scope(secs(3), api.run(never)).await.unwrap_err();
    api.run(never).within(secs(1)).await.unwrap_err();
    tokio::time::timeout(ms(500), api.run(never)).await.unwrap_err();
    let outcomes = ["cancelled api 1 0.5", "error api 2 3", "timeout api 3 8"];
    let expected =
        ["attempt_duration", "call_duration"].map(|name| outcomes.map(|it| format!("{name} {it}")));
    assert_eq!(monitored(&recorder), expected.concat());
}

#[tokio::test(start_paused = true)]
async fn a_refusal_counts_once_for_each_call_with_its_layer_and_reason() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let rate = RateLimitLayer::new(100, secs(1)).burst(100).queue_limit(0);
    let api = Executor::named("api")
        .tokio()
        .with_rate_limit(rate.clone())
        .with_throttle(ThrottleLayer::new(1).queue_limit(1).shed(ms(5), ms(100)))
        .with_breaker(BreakerLayer::new().consecutive(1))
        .with_retry(Backoff::default().sleep(ms(1)).when(|error| *error != Oops::Task(1)))
        .with_monitor();
    let refusals =
        || Vec::from_iter(monitored(&recorder).into_iter().filter(|line| line.contains("refused")));
    let busy = api.submit(never);
    join_all([api.submit(never), api.submit(never), api.submit(never)]).await;
    drop(busy);
    rate.pause(secs(1));
    api.run(never).await.unwrap_err();
    after(secs(1), ()).await;
    api.run(|| async { Outcome::<u32>::Err(Oops::Task(1)) }).await.unwrap_err();
    api.run(never).await.unwrap_err();
    let expected = [
        "call_duration refused api 5 0.312",
        "refused_total breaker circuit_open api 1",
        "refused_total rate_limit rate_limited api 1",
        "refused_total throttle queue_full api 2",
        "refused_total throttle shed api 1",
    ];
    assert_eq!(refusals(), expected);
}

#[tokio::test(start_paused = true)]
async fn the_series_of_trouble_are_there_at_0_before_it_comes() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let api = Executor::named("api").tokio().with_breaker(BreakerLayer::new()).with_monitor();
    api.run(|| async { Outcome::Ok(1) }).await.unwrap();
    let text = recorder.handle().render();
    assert!(
        text.contains(r#"refused_total{layer="breaker",reason="circuit_open",executor="api"} 0"#)
    );
    assert!(text.contains(r#"call_duration_seconds_count{outcome="timeout",executor="api"} 0"#));
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_ends_in_a_timeout_counts_and_is_no_attempt() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let api = Executor::named("api").tokio().with_throttle(0).with_timeout(secs(2)).with_monitor();
    api.run(never).await.unwrap_err();
    assert_eq!(
        monitored(&recorder),
        ["call_duration timeout api 1 2", "queue_wait throttle api 1 2"]
    );
}

#[tokio::test(start_paused = true)]
async fn both_attempts_of_a_hedge_are_timed() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let hedge = HedgeLayer::after(secs(1)).budget(taskwright::RetryBudget::new(1.0, 0));
    let (api, attempts) =
        (Executor::named("api").tokio().with_hedge(hedge).with_monitor(), Count::default());
    api.run(|| after(secs(if attempts.hit() == 1 { 9 } else { 2 }), Outcome::Ok(1))).await.unwrap();
    let expected = [
        "attempt_duration cancelled api 1 3",
        "attempt_duration ok api 1 2",
        "call_duration ok api 1 3",
    ];
    assert_eq!(monitored(&recorder), expected);
}

#[tokio::test(start_paused = true)]
async fn with_no_executor_the_work_is_what_the_innermost_layer_lets_through() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let stack = ServiceBuilder::new()
        .layer(MonitorLayer::new().named("web"))
        .layer(RetryLayer::new(Backoff::default().max_attempts(2)))
        .layer(RateLimitLayer::new(1, secs(10)))
        .service_fn(|()| after(secs(1), Outcome::<u32>::Err(Oops::Task(1))));
    stack.oneshot(()).await.unwrap_err();
    let expected = [
        "attempt_duration error web 2 2",
        "call_duration error web 1 11",
        "queue_wait rate_limit web 2 8",
    ];
    assert_eq!(monitored(&recorder), expected);
}

#[tokio::test(start_paused = true)]
async fn a_call_inside_the_work_is_no_part_of_it_and_two_monitors_of_one_name_count_once() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let inner = Executor::named("inner").tokio().with_throttle(1).with_timeout(secs(1));
    let outer = Executor::named("outer").tokio().with_monitor().with_monitor();
    outer.run(|| inner.run(never)).await.unwrap_err();
    assert_eq!(
        monitored(&recorder),
        ["attempt_duration error outer 1 1", "call_duration error outer 1 1"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_pools_queue_is_a_wait_and_not_work() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let (pool, holder) = (Executor::named("pool").thread_pool(1).with_monitor(), Holder::new());
    let calls = (pool.submit(holder.task(Ok(1))), pool.submit(|| Outcome::Ok(2)));
    holder.holds(1).await;
    stall(secs(5));
    drop(holder);
    assert_eq!(calls.0.zip(calls.1).await, Ok((1, 2)));
    let expected = [
        "attempt_duration ok pool 2 5",
        "call_duration ok pool 2 10",
        "queue_wait threadpool pool 2 5",
    ];
    assert_eq!(monitored(&recorder), expected);
}

#[tokio::test(start_paused = true)]
async fn a_scheduler_times_its_jobs_from_when_they_are_due_and_leaves_out_daemons() {
    let (recorder, events) = (recorder(), Events::capture());
    let _installed = install(&recorder);
    let jobs = Scheduler::builder().name("jobs").limit(1).pending_limit(3).monitor().build();
    jobs.job().every(secs(1), |_| async {}).unwrap();
    let all = [
        jobs.try_spawn(after(secs(2), Ok(1))),
        jobs.job().timeout(secs(3)).try_spawn(never()),
        jobs.job().after(secs(4)).try_spawn(after(secs(7), Err(Oops::Task(1)))),
        jobs.job().after(secs(60)).try_spawn(never()),
        jobs.try_spawn(never()),
    ];
    assert_eq!(all.iter().flatten().count(), 4);
    jobs.wait_and_close(secs(20)).await.unwrap_err();
    let expected = [
        "job_duration error jobs 1 7",
        "job_duration ok jobs 1 2",
        "job_duration timeout jobs 1 3",
        "job_wait jobs 3 3",
        "refused_total scheduler queue_full jobs 1",
    ];
    assert_eq!(monitored(&recorder), expected);
    events.assert_count(1, &["WARN", r#"reasons={"queue_full": 1}"#]);
    events.assert_count(1, &["WARN", "timed_out=1 retries_used_up=0 other=1"]);
}

/// For the other exporters. Twice: one call runs, one waits and one is refused. Then two jobs.
#[cfg(feature = "metrics-024")]
pub async fn make_traffic() {
    let api = Executor::named("api")
        .tokio()
        .with_throttle(ThrottleLayer::new(1).queue_limit(1))
        .with_monitor();
    let work = || after(ms(250), Outcome::Ok(1));
    for _ in 0..2 {
        join_all([1, 2, 3].map(|key| api.task().key(key).run(work))).await;
    }
    let jobs = Scheduler::builder().name("jobs").limit(1).monitor().build();
    join_all([1, 2].map(|key| jobs.job().key(key).try_spawn(work()).unwrap())).await;
}

#[tokio::test(start_paused = true)]
async fn a_hedge_loses_no_attempt_to_a_refusal_and_a_deadline_times_out_both() {
    for (slots, attempts) in
        [(1, "attempt_duration timeout api 1 3"), (2, "attempt_duration timeout api 2 5")]
    {
        let recorder = recorder();
        let _installed = install(&recorder);
        let hedge = HedgeLayer::after(secs(1)).budget(taskwright::RetryBudget::new(1.0, 0));
        let api =
            Executor::named("api").tokio().with_throttle(ThrottleLayer::new(slots).queue_limit(0));
        api.with_hedge(hedge).with_deadline(secs(3)).with_monitor().run(never).await.unwrap_err();
        assert_eq!(monitored(&recorder)[..2], [attempts, "call_duration timeout api 1 3"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_monitor_around_one_of_another_name_sees_the_same_endings() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let inner = Executor::named("inner").tokio().with_timeout(secs(1));
    let inner = inner.with_throttle(ThrottleLayer::new(1).queue_limit(0)).with_monitor();
    let both = MonitorLayer::new().named("outer").layer(inner);
    join_all([(); 2].map(|()| both.clone().oneshot(never))).await;
    let of_outer =
        Vec::from_iter(monitored(&recorder).into_iter().filter(|line| line.contains("outer")));
    let expected = [
        "call_duration refused outer 1 0",
        "call_duration timeout outer 1 1",
        "refused_total throttle queue_full outer 1",
    ];
    assert_eq!(of_outer, expected);
}

#[tokio::test(start_paused = true)]
async fn a_restart_after_a_healthy_ok_is_not_counted() {
    let (recorder, runs) = (recorder(), Count::default());
    let _installed = install(&recorder);
    let jobs = Scheduler::builder().name("jobs").build();
    let run = move |_| after(secs(if runs.hit() == 1 { 0 } else { 60 }), ());
    jobs.job().restart_always().supervise(Backoff::default(), run).unwrap();
    after(secs(3600), ()).await;
    assert_eq!(series(&recorder)["scheduler_restart_total jobs"], 1.0);
}
