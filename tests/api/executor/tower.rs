use std::{
    task::{Context, Poll},
    time::Duration,
};

use taskwright::{
    Backoff, BoxError, Executor, Fault, Promise,
    layer::{RateLimitLayer, RetryLayer, ThrottleLayer, TimeoutLayer},
};
use tower::{
    Layer, Service, ServiceBuilder, ServiceExt, buffer::BufferLayer, limit::ConcurrencyLimitLayer,
    service_fn,
};

use crate::support::*;

/// Fails every third attempt.
fn flaky(
    peak: &Peak,
) -> impl Service<u32, Response = u32, Error = BoxError, Future: Send> + Clone + Send + Sync + use<>
{
    let (peak, attempts) = (peak.clone(), Count::default());
    service_fn(move |n| {
        let inside = peak.enter();
        let outcome = if attempts.hit() % 3 == 0 { Err("flaky".into()) } else { Ok(n) };
        after(ms(10), outcome).ensure(|| drop(inside))
    })
}

async fn through_clones(service: impl Service<u32, Response = u32, Error = BoxError> + Clone) {
    for _ in 0..2 {
        let mut abandoned = Box::pin(service.clone().oneshot(99));
        assert!(poll_once(&mut abandoned).is_pending());
        drop(abandoned);
        let all = Promise::collect((0..30).map(|n| service.clone().oneshot(n)));
        assert_eq!(all.within(secs(3600)).await.unwrap(), Vec::from_iter(0..30));
    }
}

fn retry() -> RetryLayer<Backoff> {
    RetryLayer::new(Backoff::default().max_attempts(50).sleep(ms(1)))
}

#[tokio::test(start_paused = true)]
async fn our_layers_work_over_and_under_buffer_and_concurrency_limit() {
    let ours = || {
        ServiceBuilder::new()
            .layer(ThrottleLayer::new(5))
            .layer(retry())
            .layer(TimeoutLayer::new(secs(9)))
    };
    let peak = Peak::default();
    through_clones(ours().buffer(2).concurrency_limit(2).service(flaky(&peak))).await;
    through_clones(ours().concurrency_limit(2).service(flaky(&peak))).await;
    through_clones(
        ServiceBuilder::new().buffer(2).concurrency_limit(2).service(ours().service(flaky(&peak))),
    )
    .await;

    let executor = Executor::from_service(flaky(&peak))
        .layer(ConcurrencyLimitLayer::new(2))
        .layer(retry())
        .layer(BufferLayer::new(2))
        .with_throttle(5);
    through_clones(executor).await;
    assert_eq!(peak.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_outer_timeout_covers_readiness_and_an_idle_executor_reserves_nothing() {
    let limited =
        ServiceBuilder::new().concurrency_limit(1).service_fn(|wait| after(wait, Outcome::Ok(1)));
    let mut executor = Executor::from_service(limited.clone()).with_timeout(secs(1));
    executor.ready().await.unwrap();

    let mut outsider = limited;
    let reserved = outsider.ready().await.unwrap();
    assert_eq!(timed(executor.submit(ms(0))).await, (fault(Fault::TimedOut), secs(1)));
    assert_eq!(reserved.call(ms(0)).await, Ok(1));
    assert_eq!(executor.submit(ms(0)).await, Ok(1));
    assert_eq!(outsider.oneshot(ms(0)).within(secs(1)).await, Ok(1));
}

#[tokio::test]
async fn a_readiness_error_or_a_panic_in_call_is_the_outcome() {
    #[derive(Clone)]
    struct Broken(Outcome<()>);
    impl Service<()> for Broken {
        type Response = u32;
        type Error = Oops;
        type Future = std::future::Ready<Outcome>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Outcome<()>> {
            Poll::Ready(self.0.clone())
        }

        fn call(&mut self, (): ()) -> Self::Future {
            panic!("in call")
        }
    }
    let submit = |readiness| Executor::from_service(Broken(readiness)).with_throttle(1).submit(());
    assert_eq!(submit(Err(Oops::Task(1))).await, Err(Oops::Task(1)));
    assert_eq!(submit(Ok(())).await, panicked("in call"));
}

#[tokio::test(start_paused = true)]
async fn a_shed_call_leaves_no_reservation_behind() {
    let limited =
        ServiceBuilder::new().concurrency_limit(1).service_fn(|wait| after(wait, Outcome::Ok(1)));
    let executor = Executor::from_service(tower::load_shed::LoadShed::new(limited));
    let running = executor.submit(secs(1));
    assert!(executor.submit(ms(0)).await.is_err());
    running.await.unwrap();
    assert_eq!(executor.clone().submit(ms(0)).await.unwrap(), 1);
}

/// Takes one call at a time, for as long as its request says, and sheds the others.
fn shedding() -> impl Service<Duration, Response = u32, Error = BoxError, Future: Send> + Clone {
    let leaf = |wait| after(wait, Outcome::Ok(1));
    ServiceBuilder::new().load_shed().concurrency_limit(1).service_fn(leaf)
}

#[tokio::test(start_paused = true)]
async fn a_reservation_that_a_shed_call_left_is_freed_when_a_call_joins_our_queue() {
    let sibling = shedding();
    let mut limited = RateLimitLayer::new(1, secs(1)).layer(sibling.clone());
    let running = tokio::spawn(limited.call(ms(1500)));
    after(secs(1), ()).await;
    assert!(limited.call(ms(1)).await.is_err());
    let queued = limited.call(ms(1));
    after(ms(600), ()).await;
    assert_eq!(sibling.oneshot(ms(1)).await.unwrap(), 1);
    assert_eq!(queued.await.unwrap(), 1);
    running.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn finished_work_is_gone_before_its_slot_is_free() {
    let mut throttled = ThrottleLayer::new(1).layer(shedding());
    let (mut kept, next) = (Box::pin(throttled.call(ms(5))), throttled.call(ms(5)));
    assert_eq!(((&mut kept).await.unwrap(), next.await.unwrap()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn calls_that_time_out_together_behind_a_tower_limit_do_not_start() {
    let executor = Executor::tokio().layer(ConcurrencyLimitLayer::new(1)).with_timeout(secs(1));
    let started = Count::default();
    let calls = (0..50).map(|_| started.clone()).map(|started| {
        executor.submit(move || {
            started.hit();
            never()
        })
    });
    let outcomes = taskwright::promise::collect_outcomes(calls).await;
    assert_eq!((outcomes, started.get()), (vec![fault(Fault::TimedOut); 50], 1));
}
