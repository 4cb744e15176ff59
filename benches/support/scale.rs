//! Work at a chosen size. Each function calls `at_peak` when all of its items are held at once.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, Next};
use taskwright::{
    Executor, Fault, Promise, Scheduler,
    http::ClientPolicy,
    layer::{RateLimitLayer, ThrottleLayer},
};

use tokio::sync::Semaphore;

use super::{loopback::loopback_client, wait_once};

pub const SMALL: usize = 100_000;
pub const LARGE: usize = 1_000_000;

pub async fn queued_calls(size: usize, at_peak: impl FnOnce()) {
    let throttle = ThrottleLayer::new(0);
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let handles: Vec<_> =
        (0..size).map(|n| executor.submit(move || async move { Ok::<_, Fault>(n) })).collect();
    at_peak();
    throttle.set_limit(100);
    for (n, handle) in handles.into_iter().enumerate() {
        assert_eq!(handle.await, Ok(n));
    }
}

pub async fn pending_jobs(size: usize, at_peak: impl FnOnce()) {
    let scheduler = Scheduler::builder().limit(0).pending_limit(None).build();
    for _ in 0..size {
        scheduler.spawn(wait_once()).await.unwrap();
    }
    at_peak();
    scheduler.set_limit(100);
    scheduler.wait_and_close(Duration::MAX).await.unwrap();
}

pub async fn collected_futures(size: usize, at_peak: impl FnOnce()) {
    let all = Promise::collect((0..size).map(|n| async move {
        wait_once().await;
        Ok::<_, Fault>(n)
    }));
    at_peak();
    assert_eq!(all.await.unwrap().len(), size);
}

/// Each key is used once. A key lives for as long as it owes time, which is `owed` after its call.
pub async fn distinct_keys(size: usize, owed: Duration, at_peak: impl FnOnce()) {
    let executor = Executor::tokio()
        .with_rate_limit(RateLimitLayer::new(1, owed).per_key().max_keys(size))
        .with_throttle(ThrottleLayer::new(64).per_key(4));
    for key in 0..size {
        let call = executor.task().key(key).run(move || async move { Ok::<_, Fault>(key) });
        assert_eq!(call.await, Ok(key));
    }
    at_peak();
}

pub async fn keys_that_stay(size: usize, at_peak: impl FnOnce()) {
    distinct_keys(size, Duration::from_secs(3600), at_peak).await;
}

pub async fn keys_that_go(size: usize, at_peak: impl FnOnce()) {
    distinct_keys(size, Duration::from_millis(1), at_peak).await;
}

/// One request to each host, which a mock answers.
pub async fn hosts(size: usize, at_peak: impl FnOnce()) {
    fn answer<'a>(
        _: Request,
        _: &'a mut http::Extensions,
        _: Next<'a>,
    ) -> BoxFuture<'a, reqwest_middleware::Result<Response>> {
        Box::pin(async { Ok(http::Response::new("").into()) })
    }
    let builder = ClientBuilder::new(loopback_client().unwrap());
    let http = builder.with(ClientPolicy::default()).with(answer).build();
    for host in 0..size {
        let response = http.get(format!("http://host-{host}.invalid/")).send().await.unwrap();
        assert_eq!(response.status(), 200);
    }
    at_peak();
}

/// Gives the time from the first cancel until nothing is left.
pub async fn cancel_queued_calls(size: usize) -> Duration {
    let executor = Executor::tokio().with_throttle(0);
    let mut handles: Vec<_> =
        (0..size).map(|n| executor.submit(move || async move { Ok::<_, Fault>(n) })).collect();
    until_tasks_are_parked().await;
    fastrand::Rng::with_seed(1).shuffle(&mut handles);
    let began = Instant::now();
    drop(handles);
    executor.shutdown().await;
    until_tasks_are_parked().await;
    began.elapsed()
}

/// Gives the time from the first cancel until nothing is left.
pub async fn cancel_pending_jobs(size: usize) -> Duration {
    let scheduler = Scheduler::builder().limit(0).pending_limit(None).build();
    let mut jobs: Vec<_> = (0..size).map(|_| scheduler.try_spawn(wait_once()).unwrap()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut jobs);
    let began = Instant::now();
    for job in jobs {
        job.close().await.unwrap();
    }
    assert!(scheduler.is_empty());
    began.elapsed()
}

/// The same with tokio alone, for reference.
pub async fn abort_semaphore_waiters(size: usize) -> Duration {
    let permits = Arc::new(Semaphore::new(0));
    let wait = |_| tokio::spawn(Arc::clone(&permits).acquire_owned());
    let mut tasks: Vec<_> = (0..size).map(wait).collect();
    until_tasks_are_parked().await;
    fastrand::Rng::with_seed(1).shuffle(&mut tasks);
    let began = Instant::now();
    tasks.into_iter().for_each(|task| task.abort());
    until_tasks_are_parked().await;
    assert_eq!(Arc::strong_count(&permits), 1);
    began.elapsed()
}

/// On a one-thread runtime, a new task runs after all that are ready.
async fn until_tasks_are_parked() {
    tokio::spawn(async {}).await.unwrap();
}
