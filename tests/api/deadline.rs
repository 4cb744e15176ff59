use std::time::Duration;

use taskwright::{
    Backoff, Executor, Fault, Promise, Scheduler,
    deadline::{remaining, scope},
    layer::{DeadlineLayer, PollDescriptor, PollLayer, ThrottleLayer},
    promise,
};
use tower::{Layer, Service, service_fn};

use crate::support::*;

async fn left() -> Outcome<Option<Duration>> {
    Ok(remaining())
}

#[tokio::test(start_paused = true)]
async fn a_back_off_that_does_not_fit_gives_the_real_error_at_once() {
    let policy = || Backoff::default().max_attempts(99).sleep(secs(20)).exponent(3.0);
    let fails = || async { Outcome::<u32>::Err(Oops::Task(500)) };
    let executor = Executor::tokio().with_retry(policy());
    let expected = (Err(Oops::Task(500)), secs(20));
    assert_eq!(timed(executor.clone().with_deadline(secs(30)).run(fails)).await, expected);
    assert_eq!(timed(scope(secs(30), executor.run(fails))).await, expected);
    assert_eq!(timed(scope(secs(30), async { executor.submit(fails).await })).await, expected);
    assert_eq!(timed(scope(secs(30), promise::retry(policy(), fails))).await, expected);
    let by_hand = |_: u32, _: &Outcome| Some(secs(20));
    assert_eq!(timed(scope(secs(40), promise::retry(by_hand, fails))).await, expected);
    assert_eq!(
        timed(executor.with_timeout(secs(30)).run(fails)).await,
        (fault(Fault::TimedOut), secs(30))
    );
}

#[tokio::test(start_paused = true)]
async fn expiry_drops_the_work_and_a_ready_outcome_wins() {
    let (executor, dropped) = (Executor::tokio().with_deadline(secs(3)), Count::default());
    assert_eq!(timed(executor.run(|| dropped.never())).await, (fault(Fault::TimedOut), secs(3)));
    assert_eq!(timed(scope(secs(3), dropped.never())).await, (fault(Fault::TimedOut), secs(3)));
    assert_eq!(dropped.get(), 2);
    assert_eq!(executor.run(|| after(secs(3), Outcome::Ok(1))).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn nested_deadlines_take_the_earliest() {
    assert_eq!(scope(secs(9), scope(secs(2), left())).await, Ok(Some(secs(2))));
    assert_eq!(scope(secs(2), scope(secs(9), left())).await, Ok(Some(secs(2))));
    assert_eq!(scope(secs(2), scope(Duration::MAX, left())).await, Ok(Some(secs(2))));
    assert_eq!(scope(Duration::MAX, left()).await, Ok(None));
    assert_eq!(
        scope(secs(9), scope(secs(2), left()).flat_map(|_| left())).await,
        Ok(Some(secs(9)))
    );
    assert_eq!(Executor::tokio().with_timeout(secs(1)).run(left).within(secs(1)).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn it_reaches_executors_that_a_task_uses_and_pool_threads() {
    let (inner, pool) = (Executor::tokio(), Executor::thread_pool(1));
    let task = || async {
        after(secs(7), ()).await;
        let (sender, on_thread) = std::sync::mpsc::channel();
        let _handle = pool.submit(move || Outcome::Ok(sender.send(remaining())));
        Outcome::Ok([on_thread.recv().unwrap(), inner.run(left).await?, inner.submit(left).await?])
    };
    assert_eq!(Executor::tokio().with_deadline(secs(30)).run(task).await, Ok([Some(secs(23)); 3]));
    assert_eq!(pool.submit(|| Outcome::Ok(remaining())).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn submitted_work_ends_at_the_deadline_though_its_handle_has_left() {
    let handle = scope(secs(2), async { Outcome::Ok(Executor::tokio().submit(never)) }).await;
    assert_eq!(timed(handle.unwrap()).await, (fault(Fault::TimedOut), secs(2)));
}

#[tokio::test(start_paused = true)]
async fn what_outlives_its_caller_does_not_inherit_it() {
    let in_handler = Log::new();
    let log = in_handler.clone();
    let scheduler =
        Scheduler::builder().exception_handler(move |_, _| log.push(remaining())).build();
    let slow = || after(secs(5), ()).then(|()| left());
    use futures::FutureExt;
    let request = async {
        scheduler.call_exception_handler(taskwright::Report::new("by hand"));
        assert_eq!(left().share().await, Ok(None));
        let nested = scheduler.spawn(scope(secs(9), slow())).await?;
        Outcome::Ok((scheduler.spawn(slow()).await?, nested, slow().spawn(), slow().no_cancel()))
    };
    let outliving = scope(secs(1), request).await.unwrap();
    assert_eq!(promise::zip(outliving).await, Ok((None, Some(secs(4)), None, None)));
    assert_eq!(in_handler.get(), [None]);

    let watch =
        PollLayer::new(|batch: Vec<PollDescriptor<(), Option<Duration>, Oops>>| async move {
            batch[0].yield_result(remaining());
            Ok(None)
        });
    assert_eq!(
        Executor::tokio().with_poll(watch).with_deadline(secs(1)).run(|| async { Ok(()) }).await,
        Ok(None)
    );
}

#[tokio::test(start_paused = true)]
async fn work_never_starts_after_it() {
    let runs = Count::default();
    let counted = runs.clone();
    let task = move || std::future::ready(Outcome::Ok(counted.hit() as u32));
    let (throttle, timed_out) = (ThrottleLayer::new(0), fault(Fault::TimedOut));
    assert_eq!(scope(ms(0), async { task().await }).await, timed_out);
    let mut foreign = DeadlineLayer::new(ms(0)).layer(service_fn(|()| task()));
    assert_eq!(foreign.call(()).await, timed_out);

    let queued = Executor::tokio()
        .with_throttle(throttle.clone())
        .with_deadline(secs(1))
        .submit(task.clone());
    settle().await;
    stall(secs(1));
    throttle.set_limit(1);
    assert_eq!(queued.await, timed_out);

    let late = scope(secs(1), async {
        stall(secs(1));
        let (pool, task) = (Executor::thread_pool(1), task.clone());
        let on_thread = pool.run({
            let task = task.clone();
            move || task().into_inner()
        });
        let by_service = Executor::from_service(service_fn(|()| task())).run(());
        Outcome::Ok([by_service.await, Executor::tokio().run(&task).await, on_thread.await])
    });
    assert!(
        late.await.map_or(true, |outcomes| outcomes.iter().all(|outcome| *outcome == timed_out))
    );
    assert_eq!(runs.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn no_attempt_starts_after_a_stall_has_carried_its_back_off_past_it() {
    let attempts = Count::default();
    let counted = attempts.clone();
    let fails = move || std::future::ready(Outcome::<u32>::Err(Oops::Task(counted.hit() as u32)));
    let by_layer = Executor::tokio()
        .with_retry(Backoff::default())
        .with_deadline(secs(2))
        .submit(fails.clone());
    let by_promise = scope(secs(2), promise::retry(Backoff::default(), fails)).spawn();
    settle().await;
    stall(secs(5));
    assert_eq!(
        promise::collect_outcomes([by_layer, by_promise]).await,
        vec![fault(Fault::TimedOut); 2]
    );
    assert_eq!(attempts.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_can_only_shorten_it() {
    let layer = DeadlineLayer::new(secs(10)).from_request(|asked: &Option<Duration>| *asked);
    let executor = Executor::tokio().bind(|_: Option<Duration>| left()).with_deadline(layer);
    for (asked, given) in [(None, 10), (Some(secs(3)), 3), (Some(Duration::MAX), 10)] {
        assert_eq!(executor.run(asked).await, Ok(Some(secs(given))));
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_is_too_late_for_its_own_deadline_is_retried_within_the_outer_one() {
    let executor = Executor::tokio()
        .with_rate_limit(taskwright::layer::RateLimitLayer::new(1, secs(1)))
        .with_deadline(ms(100))
        .with_retry(Backoff::default())
        .with_deadline(secs(30));
    for took in [secs(0), secs(1)] {
        assert_eq!(timed(executor.run(|| async { Outcome::Ok(1) })).await, (Ok(1), took));
    }
}

#[tokio::test(start_paused = true)]
async fn the_real_error_outlasts_attempts_that_are_too_late_for_their_own_deadline() {
    let executor = Executor::tokio()
        .with_rate_limit(taskwright::layer::RateLimitLayer::new(1, secs(60)))
        .with_deadline(secs(1))
        .with_retry(Backoff::default().sleep(ms(100)).max_attempts(4))
        .with_deadline(secs(5));
    let fails = || async { Outcome::<u32>::Err(Oops::Task(500)) };
    assert_eq!(timed(executor.run(fails)).await, (Err(Oops::Task(500)), ms(700)));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_ran_out_of_its_requests_time_is_the_last_outcome() {
    let attempts = Count::default();
    let wait = move |()| after(secs(attempts.hit() as u64 - 1), Outcome::<u32>::Err(Oops::Task(1)));
    let executor = Executor::tokio()
        .bind(wait)
        .with_deadline(DeadlineLayer::new(secs(9)).from_request(|(): &()| Some(ms(100))))
        .with_retry(Backoff::default())
        .with_deadline(secs(60));
    assert_eq!(executor.run(()).await, fault(Fault::TimedOut));
}
