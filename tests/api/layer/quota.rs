//! Costs, settling, and two rate limits at once.

use taskwright::{Backoff, Executor, Fault, Options, Promise, deadline, layer::RateLimitLayer};
use tokio::time::Instant;

use crate::support::*;

/// A token takes 10 ms.
fn tokens() -> RateLimitLayer {
    RateLimitLayer::new(100, secs(1)).weighted()
}

fn cost(tokens: u32) -> Options {
    Options::new().cost(tokens)
}

/// Takes its place now, and gives the millisecond from now at which it has its tokens.
fn start(layer: &RateLimitLayer, options: Options) -> taskwright::Handle<u32, Fault> {
    let (began, acquired) = (Instant::now(), layer.acquire(options));
    async move { Ok(acquired.await.map(|_| began.elapsed().as_millis() as u32)?) }.spawn()
}

async fn starts(layer: &RateLimitLayer, calls: impl IntoIterator<Item = Options>) -> Vec<u32> {
    let calls = Vec::from_iter(calls.into_iter().map(|options| start(layer, options)));
    Promise::collect(calls).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn only_a_weighted_limit_charges_the_cost() {
    let costs = || [4, 6, 5, 0, 1].map(cost);
    assert_eq!(starts(&tokens().burst(10), costs()).await, [0, 0, 50, 50, 60]);
    assert_eq!(starts(&RateLimitLayer::new(100, secs(1)), costs()).await, [0, 10, 20, 30, 40]);
    assert_eq!(starts(&tokens(), [Options::new(), Options::new()]).await, [0, 10]);
}

#[tokio::test(start_paused = true)]
async fn a_cost_above_the_burst_needs_a_full_bucket_and_leaves_a_debt() {
    assert_eq!(starts(&tokens().burst(10), [3, 50, 1].map(cost)).await, [0, 30, 440]);
    let layer = tokens();
    assert!(layer.try_acquire(cost(u32::MAX)).is_ok());
    assert_eq!(layer.try_acquire(cost(1)).unwrap_err().retry_after(), Some(ms(10) * u32::MAX));
}

#[tokio::test(start_paused = true)]
async fn a_dear_call_among_a_stream_of_cheap_ones_gets_its_turn() {
    let layer = tokens().burst(100);
    starts(&layer, [cost(100)]).await;
    let (dear, mut cheap) = (start(&layer, cost(100)), Vec::new());
    for _ in 0..300 {
        cheap.push(start(&layer, cost(1)));
        after(ms(5), ()).await;
    }
    assert_eq!(dear.await, Ok(1000));
}

#[tokio::test(start_paused = true)]
async fn each_attempt_takes_the_cost_that_the_task_or_the_request_gives() {
    let executor = Executor::tokio().with_rate_limit(tokens());
    let retrying = executor.clone().with_retry(Backoff::default().sleep(ms(1)));
    let fails = || async { Outcome::<u32>::Err(Oops::Task(1)) };
    assert_eq!(timed(retrying.task().cost(100).run(fails)).await.1, secs(2));

    let bound = executor.bind(|_: u32| async { Outcome::Ok(()) }).with_options(|n: &u32| cost(*n));
    assert_eq!(timed(Promise::join([50, 1].map(|n| bound.submit(n)))).await.1, ms(1500));
}

#[tokio::test(start_paused = true)]
async fn the_costs_ahead_count_towards_a_deadline_and_a_retry_after() {
    let layer = tokens();
    let _ahead = [100, 100].map(|n| start(&layer, cost(n)));
    assert_eq!(layer.try_acquire(cost(1)).unwrap_err().retry_after(), Some(secs(2)));
    let within =
        |limit| deadline::scope(limit, async { Ok(layer.acquire(cost(1)).await.map(drop)?) });
    assert_eq!(timed(within(secs(2))).await, (Err(Fault::TimedOut), ms(0)));
    assert_eq!(timed(within(ms(2001))).await, (Ok(()), secs(2)));
}
