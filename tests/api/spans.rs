use taskwright::{Backoff, Executor, Promise, Scheduler};
use tracing::{Span, info_span};

use crate::support::*;

fn current_span() -> Outcome<Option<&'static str>> {
    Ok(Span::current().metadata().map(tracing::Metadata::name))
}

#[tokio::test(start_paused = true)]
async fn a_third_attempt_after_a_queue_runs_in_the_submitters_span() {
    let (events, attempts) = (Events::capture(), Count::default());
    let executor = Executor::named("web")
        .tokio()
        .with_timeout(secs(1))
        .with_retry(Backoff::default())
        .with_throttle(1);
    executor.submit(|| after(ms(1), Outcome::Ok(()))).detach();
    let task = async move || {
        if attempts.hit() < 3 { std::future::pending().await } else { current_span() }
    };
    assert_eq!(
        info_span!("submitter").in_scope(|| executor.submit(task)).await,
        Ok(Some("submitter"))
    );
    executor.shutdown().await;
    events.assert_count(2, &["timed out"]);
    events.assert_count(1, &["retrying", "executor=\"web\"", "attempt=2", "delay=2s"]);
    events.assert_count(1, &["shutting down", "executor=\"web\"", "unfinished=0"]);
}

#[tokio::test(start_paused = true)]
async fn a_queued_job_runs_in_its_own_spawners_span() {
    let (_events, scheduler) = (Events::capture(), Scheduler::builder().limit(1).build());
    let job =
        || scheduler.try_spawn(async { (after(secs(1), ()).await, current_span()).1 }).unwrap();
    let jobs = [info_span!("first").in_scope(job), job(), info_span!("third").in_scope(job)];
    assert_eq!(Promise::collect(jobs).await, Ok(vec![Some("first"), None, Some("third")]));
    assert_eq!(
        info_span!("spawner").in_scope(|| async { current_span() }.spawn()).await,
        Ok(Some("spawner"))
    );
}

/// Alone, because a pool's thread sees only the global subscriber.
#[test]
fn a_pool_thread_runs_each_attempt_in_the_submitters_span() {
    if std::env::var_os("GLOBAL").is_none() {
        return run_alone(
            "spans::a_pool_thread_runs_each_attempt_in_the_submitters_span",
            "GLOBAL",
            "1",
        );
    }
    tracing::subscriber::set_global_default(tracing_subscriber::registry()).unwrap();
    let (pool, seen) =
        (Executor::thread_pool(1).with_retry(Backoff::default().sleep(ms(1))), Log::new());
    let log = seen.clone();
    let task = move || Outcome::<()>::Err((log.push(current_span()), Oops::Task(1)).1);
    info_span!("submitter").in_scope(|| pool.submit(task)).blocking_get().unwrap_err();
    assert_eq!(seen.get(), vec![Ok(Some("submitter")); 3]);
    assert_eq!(pool.submit(current_span).blocking_get(), Ok(None));
}
