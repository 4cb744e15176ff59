//! What the log says with no monitor.

use taskwright::{Backoff, Executor, Scheduler, layer::BreakerLayer};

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
    events.assert_count(1, &["ERROR", "given up", r#"executor="jobs" job="consumer" failures=3"#]);
}
