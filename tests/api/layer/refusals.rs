//! A refusal says why, and when to come back.

use std::time::Duration;

use taskwright::{
    Backoff, DynExecutor, Executor, Fault, Reason, Refused, deadline,
    layer::{BreakerLayer, BreakerState, MapRefusalLayer, RateLimitLayer, ThrottleLayer},
};
use tokio::time::sleep;
use tower::{Layer, ServiceExt};

use crate::support::*;

#[derive(Debug, PartialEq, thiserror::Error)]
enum Told {
    #[error("failed")]
    Failed,
    #[error("{0} as {2}, for {1:?}")]
    Refused(Reason, Option<Duration>, Fault),
    #[error(transparent)]
    Fault(#[from] Fault),
}

fn told(refused: Refused) -> Told {
    Told::Refused(refused.reason(), refused.retry_after(), refused.into())
}

async fn slow() -> Result<(), Told> {
    after(secs(60), Ok(())).await
}

async fn fail() -> Result<(), Told> {
    Err(Told::Failed)
}

/// The error of a call that comes 1 s after another, and has another key.
async fn second_error(api: DynExecutor<Told>) -> Told {
    let _first = api.task().key(1).submit(slow);
    sleep(secs(1)).await;
    api.task().key(2).run(slow).await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn a_throttle_tells_a_full_queue_from_shedding() {
    let api = |layer| Executor::tokio().with_throttle(layer).with_map_refusal(told).into_dyn();
    let full = second_error(api(ThrottleLayer::new(1).queue_limit(0))).await;
    assert_eq!(full, Told::Refused(Reason::QueueFull, None, Fault::Rejected));
    let shed = second_error(api(ThrottleLayer::new(1).shed(ms(5), ms(100)))).await;
    assert_eq!(shed, Told::Refused(Reason::Shed, None, Fault::Rejected));
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_says_when_its_next_token_comes() {
    let rate = || RateLimitLayer::new(1, secs(10));
    let api = |layer| Executor::tokio().with_rate_limit(layer).with_map_refusal(told);
    let limited = second_error(api(rate().queue_limit(0)).into_dyn()).await;
    assert_eq!(limited, Told::Refused(Reason::RateLimited, Some(secs(9)), Fault::Rejected));
    let late = second_error(api(rate()).with_deadline(secs(5)).into_dyn()).await;
    assert_eq!(late, Told::Refused(Reason::TooLate, Some(secs(9)), Fault::TimedOut));
    let keys = second_error(api(rate().per_key().max_keys(1)).into_dyn()).await;
    assert_eq!(keys, Told::Refused(Reason::TooManyKeys, None, Fault::Rejected));
}

#[tokio::test(start_paused = true)]
async fn a_breaker_says_what_is_left_of_its_pause_and_nothing_during_its_probe() {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = Executor::tokio().with_breaker(breaker).with_map_refusal(told);
    let open = |wait| Err(Told::Refused(Reason::CircuitOpen, wait, Fault::CircuitOpen));
    assert_eq!(api.run(fail).await, Err(Told::Failed));
    sleep(secs(2)).await;
    assert_eq!(api.run(slow).await, open(Some(secs(3))));
    sleep(secs(3)).await;
    let _probe = api.submit(slow);
    assert_eq!(api.run(slow).await, open(None));
}

#[tokio::test(start_paused = true)]
async fn an_executor_inside_says_that_it_is_closed() {
    let executor = Executor::tokio().bind(|()| slow());
    executor.shutdown().await;
    let outcome = MapRefusalLayer::new(told).layer(executor).oneshot(()).await;
    assert_eq!(outcome, Err(Told::Refused(Reason::Closed, None, Fault::Closed)));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_and_the_refusal_of_a_call_inside_the_work_are_left_alone() {
    let api = Executor::tokio().with_timeout(secs(1)).with_map_refusal(told);
    assert_eq!(api.run(slow).await, Err(Fault::TimedOut.into()));
    let full = Executor::tokio().with_throttle(ThrottleLayer::new(0).queue_limit(0));
    assert_eq!(api.run(|| full.run(slow)).await, Err(Fault::Rejected.into()));
}

#[tokio::test(start_paused = true)]
async fn the_error_that_stands_for_a_retry_which_came_too_late_is_no_refusal() {
    let api = Executor::tokio()
        .with_rate_limit(RateLimitLayer::new(1, secs(10)))
        .with_retry(Backoff::default())
        .with_map_refusal(told);
    assert_eq!(deadline::scope(secs(5), async { api.run(fail).await }).await, Err(Told::Failed));
}

#[tokio::test(start_paused = true)]
async fn a_refusal_in_your_own_words_opens_no_breaker() {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = Executor::tokio()
        .with_throttle(ThrottleLayer::new(0).queue_limit(0))
        .with_map_refusal(|_| Told::Failed)
        .with_breaker(breaker.clone());
    assert_eq!(api.run(slow).await, Err(Told::Failed));
    assert_eq!(breaker.state(), BreakerState::Closed);
}

#[tokio::test(start_paused = true)]
async fn a_rate_limits_refusal_has_a_wait_even_if_that_is_over_by_now() {
    let rate = RateLimitLayer::new(1, secs(1)).queue_limit(0);
    let [_admitted, refused] = [(); 2].map(|()| rate.acquire(taskwright::Options::new()));
    after(secs(2), ()).await;
    assert_eq!(refused.await.unwrap_err().retry_after(), Some(secs(0)));
}
