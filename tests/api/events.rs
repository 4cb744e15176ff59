//! What the log says, with and without a monitor.

use futures::future::join_all;
use taskwright::{
    Backoff, Executor, Scheduler, Verdict,
    layer::{BreakerLayer, ThrottleLayer},
};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_breaker_that_opens_gives_its_counts_and_its_pause() {
    let events = Events::capture();
    let api = Executor::named("api").tokio().with_breaker(BreakerLayer::new().per_key());
    let call = |outcome: Outcome| api.task().key("eu").run(|| async { outcome });
    for n in 0..20 {
        _ = call(if n < 8 { Ok(1) } else { Err(Oops::Task(1)) }).await;
    }
    events.assert_count(1, &["WARN", "opened", "key=eu", "failures=12 calls=20 pause=5s"]);
    after(secs(5), ()).await;
    call(Err(Oops::Task(1))).await.unwrap_err();
    events.assert_count(1, &["WARN", "opened", "failures=1 calls=1 pause=10s"]);
}

#[tokio::test(start_paused = true)]
async fn a_retry_a_timeout_and_a_deadline_give_the_executor_and_the_key() {
    let events = Events::capture();
    let api = Executor::named("api").tokio().with_timeout(secs(1)).with_retry(Backoff::default());
    api.with_deadline(ms(2500)).task().key("eu").run(never).await.unwrap_err();
    for what in ["retrying", r#"layer="timeout""#, r#"layer="deadline""#] {
        events.assert_count(1, &["DEBUG", what, r#"executor="api" key=eu"#]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_supervised_job_that_is_given_up_is_an_error_even_while_its_handle_is_kept() {
    let events = Events::capture();
    let jobs = Scheduler::builder().name("jobs").exception_handler(|_, _| ()).build();
    let fails = |_| async { Outcome::<()>::Err(Oops::Task(1)) };
    let _kept = jobs.job().name("consumer").supervise(Backoff::default(), fails).unwrap();
    after(secs(60), ()).await;
    events.assert_count(1, &["ERROR", "given up", r#"executor="jobs" job="consumer" attempts=3"#]);
}

#[tokio::test(start_paused = true)]
async fn a_healthy_monitor_logs_nothing_and_runs_no_task() {
    let events = Events::capture();
    let answered = |_: &Outcome| Verdict::Answered;
    let api =
        Executor::tokio().with_classifier(answered).with_retry(Backoff::default()).with_monitor();
    for outcome in [Ok(1), Err(Oops::Task(404))] {
        _ = api.run(|| after(secs(20), outcome.clone())).await;
    }
    tokio::time::timeout(secs(20), api.run(never)).await.unwrap_err();
    events.assert_count(0, &["WARN"]);
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_million_failures_in_a_second_give_one_warning_and_leave_no_task_or_timer() {
    let events = Events::capture();
    let api = Executor::tokio().with_monitor();
    for n in 0..1_000_000 {
        api.run(|| async { Outcome::<u32>::Err(Oops::Task(1)) }).await.unwrap_err();
        if n % 1000 == 0 {
            stall(ms(1));
        }
    }
    assert_eq!(alive_tasks(), 0);
    after(secs(3600), ()).await;
    events.assert_count(1, &["WARN"]);
    api.run(|| async { Outcome::Ok(1) }).await.unwrap();
    events.assert_count(1, &["WARN", "other=999999"]);
}

#[tokio::test(start_paused = true)]
async fn the_warning_says_how_many_were_refused_and_why_timed_out_or_used_up_their_retries() {
    let events = Events::capture();
    let throttle = ThrottleLayer::new(9).queue_limit(0);
    let api = Executor::named("api")
        .tokio()
        .with_throttle(throttle.clone())
        .with_retry(Backoff::default().sleep(ms(1)))
        .with_timeout(ms(100))
        .with_monitor();
    let fails = || async { Outcome::<u32>::Err(Oops::Task(1)) };
    api.task().once().run(fails).await.unwrap_err();
    events.assert_count(1, &["WARN", "calls failed", r#"executor="api""#, "other=1"]);
    join_all((0..6).map(|_| api.run(never))).await;
    join_all((0..7).map(|_| api.run(fails))).await;
    throttle.set_limit(0);
    join_all((0..48).map(|_| api.run(never))).await;
    events.assert_count(1, &["WARN"]);

    throttle.set_limit(9);
    api.run(|| after(ms(0), Outcome::Ok(1))).await.unwrap();
    after(secs(10), ()).await;
    api.run(|| async { Outcome::Ok(1) }).await.unwrap();
    let counts =
        r#"refused=48 reasons={"queue_full": 48} timed_out=6 retries_used_up=7 other=0 seconds=10"#;
    events.assert_count(1, &["WARN", counts]);
    events.assert_count(2, &["WARN"]);
}
