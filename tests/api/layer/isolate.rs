//! The calls that an isolated service makes are its own.

use std::future::ready;

use taskwright::{
    Backoff, Executor, Options, deadline,
    layer::{
        BreakerLayer, BreakerState, DeadlineLayer, IsolateLayer, OptionsLayer, RateLimitLayer,
        RetryLayer, ThrottleLayer,
    },
    promise,
};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};

use crate::support::*;

/// Ignores a side call that is refused, and then fails.
async fn fail_after_a_refused_side_call((): ()) -> Outcome {
    let audit = ThrottleLayer::new(0).queue_limit(0).layer(service_fn(ready::<Outcome>));
    _ = audit.oneshot(Ok(0)).await;
    Err(Oops::Task(1))
}

#[tokio::test(start_paused = true)]
async fn a_refused_side_call_does_not_keep_the_services_failure_from_a_breaker() {
    let service = IsolateLayer::new().layer(service_fn(fail_after_a_refused_side_call));

    let breaker = BreakerLayer::new().consecutive(1);
    assert_eq!(breaker.layer(service.clone()).oneshot(()).await, Err(Oops::Task(1)));
    assert_eq!(breaker.state(), BreakerState::Open);

    let breaker = BreakerLayer::new().consecutive(1);
    let api = Executor::from_service(service).with_breaker(breaker.clone());
    assert_eq!(api.run(()).await, Err(Oops::Task(1)));
    assert_eq!(breaker.state(), BreakerState::Open);
}

#[tokio::test(start_paused = true)]
async fn a_refused_side_call_does_not_get_a_call_marked_once_sent_again() {
    let sent = Count::default();
    let send = service_fn(|()| {
        sent.hit();
        fail_after_a_refused_side_call(())
    });
    let api =
        Executor::from_service(IsolateLayer::new().layer(send)).with_retry(Backoff::default());
    assert_eq!((api.task().once().run(()).await, sent.get()), (Err(Oops::Task(1)), 1));
}

#[tokio::test(start_paused = true)]
async fn once_does_not_stop_the_services_own_retries() {
    let attempts = Count::default();
    let attempt = || ready(Outcome::<u32>::Err(Oops::Task(attempts.hit() as u32)));
    let retrying =
        IsolateLayer::new().layer(service_fn(|()| promise::retry(Backoff::default(), attempt)));

    let api = Executor::from_service(retrying.clone()).with_retry(Backoff::default());
    assert_eq!(api.task().once().run(()).await, Err(Oops::Task(3)));

    let bare = ServiceBuilder::new()
        .layer(OptionsLayer::new(|(): &()| Options::new().once()))
        .layer(RetryLayer::new(Backoff::default()))
        .service(retrying);
    assert_eq!(bare.oneshot(()).await, Err(Oops::Task(6)));
}

#[tokio::test(start_paused = true)]
async fn the_key_stops_at_the_boundary_and_the_deadline_does_not() {
    let rate = RateLimitLayer::new(1, secs(60)).per_key();
    let time_left = service_fn(|()| async { Outcome::Ok(deadline::remaining()) });
    let stack = ServiceBuilder::new()
        .layer(DeadlineLayer::new(secs(5)))
        .layer(OptionsLayer::new(|(): &()| Options::new().key("ada")))
        .layer(IsolateLayer::new())
        .layer(rate.clone())
        .service(time_left);
    assert_eq!(stack.oneshot(()).await, Ok(Some(secs(5))));
    assert!(rate.try_acquire(Options::new().key("ada")).is_ok());
    assert!(rate.try_acquire(Options::new()).is_err());
}
