//! A slot or a token with no call.

use std::task::Poll;

use taskwright::{
    Executor, Fault, Options, Reason, deadline,
    layer::{RateLimitLayer, ThrottleLayer},
};
use tokio::time::sleep;

use crate::support::*;

fn any() -> Options {
    Options::new()
}

#[tokio::test(start_paused = true)]
async fn permits_and_calls_share_one_limit_and_one_line() {
    let throttle = ThrottleLayer::new(1);
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let permit = throttle.acquire(any()).await.unwrap();
    let call = executor.submit(|| after(secs(1), Outcome::Ok(7)));
    let next = throttle.acquire(any());
    tokio::spawn(after(secs(5), permit));

    let (_permit, took) = timed(next).await;
    assert_eq!((call.await, took), (Ok(7), secs(6)));
}

#[tokio::test(start_paused = true)]
async fn a_permit_goes_by_key_and_priority() {
    let throttle = ThrottleLayer::new(2).per_key(1);
    let ada = throttle.try_acquire(any().key("ada")).unwrap();
    assert_eq!(throttle.try_acquire(any().key("ada")).unwrap_err().reason(), Reason::QueueFull);
    let _bob = throttle.try_acquire(any().key("bob")).unwrap();

    let (mut low, mut high) = (throttle.acquire(any()), throttle.acquire(any().priority(1)));
    drop(ada);
    assert!(poll_once(&mut low).is_pending());
    assert!(matches!(poll_once(&mut high), Poll::Ready(Ok(_))));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_wait_frees_its_place_or_slot_and_try_acquire_overtakes_nobody() {
    let throttle = ThrottleLayer::new(1).queue_limit(1);
    let permit = throttle.try_acquire(any()).unwrap();
    let waiting = throttle.acquire(any());
    assert_eq!(throttle.acquire(any()).await.unwrap_err().reason(), Reason::QueueFull);
    drop(waiting);
    let waiting = throttle.acquire(any());
    drop(permit);
    assert!(throttle.try_acquire(any()).is_err());
    drop(waiting);
    assert!(throttle.try_acquire(any()).is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_permit_is_shed() {
    let throttle = ThrottleLayer::new(1).shed(ms(5), ms(100));
    let _permit = throttle.acquire(any()).await.unwrap();
    let (outcome, took) = timed(throttle.acquire(any())).await;
    assert_eq!((outcome.unwrap_err().reason(), took), (Reason::Shed, ms(100)));
    assert_eq!(throttle.snapshot().queued(), Some(0));
}

#[tokio::test(start_paused = true)]
async fn tokens_and_calls_share_one_rate() {
    let rate = RateLimitLayer::new(1, secs(10));
    let executor = Executor::tokio().with_rate_limit(rate.clone());
    drop(rate.acquire(any()).await.unwrap());
    let call = executor.submit(|| async { Outcome::Ok(7) });
    let (outcome, took) = timed(rate.acquire(any())).await;
    assert_eq!((outcome.is_ok(), took, call.await), (true, secs(20), Ok(7)));
}

#[tokio::test(start_paused = true)]
async fn the_wait_that_a_rate_limit_names_is_exact() {
    let rate = RateLimitLayer::new(1, secs(10)).per_key();
    let ada = || rate.try_acquire(any().key("ada"));
    assert!(ada().is_ok() && rate.try_acquire(any().key("bob")).is_ok());
    sleep(secs(4)).await;
    let refused = ada().unwrap_err();
    assert_eq!((refused.reason(), refused.retry_after()), (Reason::RateLimited, Some(secs(6))));
    assert_eq!(refused.to_string(), "refused: over the rate limit");
    sleep(secs(6) - ms(1)).await;
    assert!(ada().is_err());
    sleep(ms(1)).await;
    assert!(ada().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_token_that_would_come_after_the_deadline_is_refused_at_once() {
    let rate = RateLimitLayer::new(1, secs(10));
    drop(rate.try_acquire(any()).unwrap());
    let both = async { Ok::<_, Fault>([rate.acquire(any()).await, rate.try_acquire(any())]) };
    let reasons =
        deadline::scope(secs(5), both).await.unwrap().map(|one| one.unwrap_err().reason());
    assert_eq!(reasons, [Reason::TooLate, Reason::RateLimited]);
}

#[tokio::test]
async fn try_acquire_needs_none_of_the_tasks_budget() {
    let throttle = ThrottleLayer::new(1);
    assert!((0..1000).all(|_| throttle.try_acquire(any()).is_ok()));
}
