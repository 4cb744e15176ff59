//! Rate limit, breaker and hedge while they have nothing to do, and all seven layers together.

use std::{hint::black_box, num::NonZero, time::Duration};

use taskwright::{
    Backoff, Executor, Fault,
    layer::{BreakerLayer, HedgeLayer, RateLimitLayer},
};
use tower::{Layer, ServiceBuilder, service_fn};

use crate::{
    instructions::row,
    stack::{CALLS, SLOTS, Stack, TIMEOUT, in_turn, work},
    support::{time_task, two_workers},
};

/// More than any run can use.
pub const PER_SECOND: u32 = 100_000_000;
const SECOND: Duration = Duration::from_secs(1);

pub fn rate_limit() -> RateLimitLayer {
    RateLimitLayer::new(PER_SECOND, SECOND).burst(PER_SECOND)
}

async fn governor() {
    let quota = governor::Quota::per_second(NonZero::new(PER_SECOND).unwrap());
    let limiter = governor::RateLimiter::direct(quota);
    for n in 0..CALLS {
        limiter.until_ready().await;
        assert_eq!(work::<false>(n).await.unwrap(), n);
    }
}

async fn recloser() {
    let breaker = recloser::AsyncRecloser::from(recloser::Recloser::default());
    for n in 0..CALLS {
        assert_eq!(breaker.call(work::<false>(n)).await.unwrap(), n);
    }
}

#[derive(Clone)]
struct AlwaysHedge;

impl tower::hedge::Policy<usize> for AlwaysHedge {
    fn clone_request(&self, request: &usize) -> Option<usize> {
        Some(*request)
    }

    fn can_retry(&self, _: &usize) -> bool {
        true
    }
}

/// It has its samples from the start, as ours has after the first hundred calls.
fn tower_hedge() -> impl Stack {
    let leaf = service_fn(work::<false>);
    tower::hedge::Hedge::new_with_mock_latencies(leaf, AlwaysHedge, 100, 0.95, TIMEOUT, &[1; 100])
}

/// tower-resilience's retry and hedge need an error that is `Clone`.
async fn leaf(n: usize) -> Result<usize, Fault> {
    Ok(black_box(n))
}

async fn seven_layers() {
    let api = Executor::tokio()
        .with_timeout(TIMEOUT)
        .with_rate_limit(rate_limit())
        .with_throttle(SLOTS)
        .with_breaker(BreakerLayer::new())
        .with_hedge(HedgeLayer::after(SECOND))
        .with_retry(Backoff::default())
        .with_deadline(TIMEOUT)
        .into_dyn();
    for n in 0..CALLS {
        assert_eq!(api.run(move || leaf(n)).await.unwrap(), n);
    }
}

fn seven_of_resilience() -> impl Stack {
    use tower_resilience::{bulkhead, circuitbreaker, hedge, ratelimiter, retry, timelimiter};
    let timeout = || timelimiter::TimeLimiterLayer::builder().timeout_duration(TIMEOUT).build();
    ServiceBuilder::new()
        .layer(timeout())
        .layer(retry::RetryLayer::<usize, usize, _>::builder().max_attempts(3).build())
        .layer(hedge::HedgeLayer::new(SECOND))
        .map_err(|_| Fault::Rejected) // The breaker's error is not `Clone`.
        .layer(circuitbreaker::CircuitBreakerLayer::builder().build().unwrap())
        .layer(bulkhead::BulkheadLayer::builder().max_concurrent_calls(SLOTS).build().unwrap())
        .layer(ratelimiter::RateLimiterLayer::per_second(PER_SECOND as usize).build().unwrap())
        .layer(timeout())
        .service_fn(leaf)
}

pub fn run() {
    let (runtime, ready) = (&two_workers(), service_fn(work::<false>));
    row(
        "rate limit with tokens to spare / governor",
        None,
        || in_turn(runtime, rate_limit().layer(ready)),
        || time_task(runtime, CALLS, governor()),
    );
    row(
        "closed breaker / recloser",
        None,
        || in_turn(runtime, BreakerLayer::new().layer(ready)),
        || time_task(runtime, CALLS, recloser()),
    );
    row(
        "hedge that does not fire / tower",
        Some(0.8),
        || in_turn(runtime, HedgeLayer::at_percentile(0.95).layer(ready)),
        || in_turn(runtime, tower_hedge()),
    );
    row(
        "seven layers through DynExecutor / tower-resilience",
        Some(0.3),
        || time_task(runtime, CALLS, seven_layers()),
        || in_turn(runtime, seven_of_resilience()),
    );
}
