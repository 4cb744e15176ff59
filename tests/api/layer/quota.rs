//! Costs, settling, and two rate limits at once.

use taskwright::{
    Backoff, Executor, Fault, Options, Promise, Reason, Verdict, deadline, layer::RateLimitLayer,
};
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

#[tokio::test(start_paused = true)]
async fn debts_add_up_and_reach_calls_that_wait() {
    let layer = tokens().burst(10);
    layer.charge(20);
    let waiting = start(&layer, cost(10));
    after(ms(100), ()).await;
    layer.charge(30);
    assert_eq!(waiting.await, Ok(500));
}

#[tokio::test(start_paused = true)]
async fn a_refund_starts_calls_that_wait_and_never_lifts_it_above_the_burst() {
    let layer = tokens().burst(10);
    layer.refund(1000);
    let calls = [10, 5, 5, 5].map(|n| start(&layer, cost(n)));
    after(ms(20), ()).await;
    layer.refund(1000);
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 20, 20, 70]));
}

#[tokio::test(start_paused = true)]
async fn with_no_burst_set_a_refund_pays_for_one_call_that_waits_and_for_no_later_one() {
    let layer = tokens();
    layer.refund(1000);
    let calls = [50, 50, 50, 50].map(|n| start(&layer, cost(n)));
    after(ms(20), ()).await;
    layer.refund(1000);
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 20, 30, 530]));
}

#[tokio::test(start_paused = true)]
async fn each_key_settles_its_own_and_max_keys_loses_no_debt() {
    let layer = tokens().per_key().max_keys(1);
    starts(&layer, [cost(100).key(1)]).await;
    layer.for_key(1).refund(70);
    layer.for_key(2).charge(50);
    assert_eq!(starts(&layer, [cost(1).key(1), cost(1).key(2), cost(1)]).await, [300, 500, 0]);
}

/// The share of 200,000 tokens a minute that calls really use in ten minutes, after the first.
async fn share_used(layer: &RateLimitLayer, estimate: fn(u32) -> u32, reply_millis: u64) -> f64 {
    let (began, used) = (Instant::now(), Log::new());
    let caller = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        while began.elapsed() < secs(660) {
            let (real, estimated) = (random.u32(500..1500), estimate(1000));
            _ = layer.acquire(cost(estimated)).await.unwrap();
            if (secs(60)..secs(660)).contains(&began.elapsed()) {
                used.push(real);
            }
            after(ms(random.u64(reply_millis / 2..reply_millis * 3 / 2)), ()).await;
            layer.charge(real.saturating_sub(estimated));
            layer.refund(estimated.saturating_sub(real));
        }
    };
    futures::future::join_all((0..100).map(caller)).await;
    f64::from(used.get().iter().sum::<u32>()) / 2e6
}

#[tokio::test(start_paused = true)]
async fn an_estimate_that_is_4_times_off_and_is_settled_uses_the_quota() {
    let estimates: [fn(u32) -> u32; 2] = [|real| real * 4, |real| real / 4];
    for estimate in estimates {
        for (burst, reply_millis) in
            [(None, 100), (None, 5000), (Some(8000), 100), (Some(8000), 5000)]
        {
            let layer = RateLimitLayer::new(200_000, secs(60)).weighted();
            let layer = burst.into_iter().fold(layer, RateLimitLayer::burst);
            let share = share_used(&layer, estimate, reply_millis).await;
            assert!((0.95..1.01).contains(&share), "{share} with {burst:?} and {reply_millis} ms");
        }
    }
}

fn each_second(calls: u32) -> RateLimitLayer {
    RateLimitLayer::new(calls, secs(1))
}

fn key(key: u32) -> Options {
    Options::new().key(key)
}

#[tokio::test(start_paused = true)]
async fn both_limits_hold_in_either_order_whichever_is_tighter() {
    for both in [each_second(10).and(tokens()), tokens().and(each_second(10))] {
        let expected = [0, 100, 600, 700, 800, 1100];
        assert_eq!(starts(&both, [1, 50, 1, 1, 30, 1].map(cost)).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_for_one_limit_holds_nothing_of_the_other() {
    for is_reversed in [false, true] {
        let (free, spent) = (each_second(1), tokens());
        let pair = [free.clone(), spent.clone()];
        let both =
            pair[usize::from(is_reversed)].clone().and(pair[usize::from(!is_reversed)].clone());
        spent.charge(50);
        let waiting = start(&both, cost(1));
        settle().await;
        assert!(free.try_acquire(Options::new()).is_ok());
        after(ms(600), ()).await;
        assert!(spent.try_acquire(cost(1)).is_ok());
        assert_eq!(waiting.await, Ok(1001));
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_waits_holds_up_no_other_and_keys_take_turns_at_the_total() {
    let both = each_second(1).per_key().and(each_second(10));
    let expected = [0, 1000, 2000, 100, 1100, 200];
    assert_eq!(starts(&both, [1, 1, 1, 2, 2, 3].map(key)).await, expected);

    after(secs(5), ()).await;
    let starts = starts(&both, (0..20).flat_map(|n| [key(n), key(n)])).await;
    assert_eq!(starts, Vec::from_iter((0..20).flat_map(|n| [n * 100, 2000 + n * 100])));
}

#[tokio::test(start_paused = true)]
async fn priorities_hold_within_a_key_and_across_keys() {
    let calls = || [(1, 0), (2, 0), (3, 0), (4, 2), (5, 1)].map(|(n, rank)| key(n).priority(rank));
    for first in [each_second(100), each_second(100).per_key()] {
        assert_eq!(starts(&first.and(each_second(10)), calls()).await, [0, 300, 400, 100, 200]);
    }
}

#[tokio::test(start_paused = true)]
async fn layers_that_share_one_limit_take_turns_at_it() {
    let account = tokens().burst(100);
    let (chat, search) =
        (each_second(50).and(account.clone()), each_second(50).and(account.clone()));
    account.charge(100);
    let _cheap = Vec::from_iter((0..500).map(|_| start(&search, cost(2))));
    assert_eq!(starts(&chat, [100, 100].map(cost)).await, [1020, 2040]);
}

#[tokio::test(start_paused = true)]
async fn two_high_rates_together_reach_the_lower_one() {
    let starts = starts(&each_second(5000).and(each_second(6000)), vec![cost(1); 5001]).await;
    assert!(starts.is_sorted() && starts[5000] == 1000, "{}", starts[5000]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_nobody_polls_stalls_no_other_under_two_limits() {
    let both = each_second(1).and(tokens());
    starts(&both, [cost(1)]).await;
    let unpolled = both.acquire(cost(1));
    assert!(matches!(starts(&both, [cost(1)]).await[..], [2000..2050]));
    assert_eq!(timed(unpolled).await.1, secs(1));
}

#[tokio::test(start_paused = true)]
async fn the_joined_layer_has_one_queue_with_the_lower_limit() {
    let both = each_second(1).per_key().queue_limit(9).and(tokens().queue_limit(2));
    let _calls = [1, 1, 1].map(|n| start(&both, key(n)));
    let refused = both.acquire(key(1)).await.unwrap_err();
    assert_eq!((refused.reason(), refused.retry_after()), (Reason::RateLimited, Some(secs(3))));
    assert_eq!(both.snapshot().queued(), Some(2));
}

#[tokio::test(start_paused = true)]
async fn the_joined_layer_settles_the_weighted_limit_and_a_429_pauses_only_its_key() {
    let both = each_second(1).per_key().and(tokens());
    starts(&both, [key(1).cost(100)]).await;
    both.for_key(1).refund(70);
    assert_eq!(starts(&both, [key(2), key(1)]).await, [300, 1000]);

    let throttled = |_: &Outcome| Verdict::Throttled(Some(secs(5)));
    let executor = Executor::tokio().with_classifier(throttled).with_rate_limit(both.clone());
    executor.task().key(3).run(|| async { Ok(429) }).await.unwrap();
    assert_eq!(starts(&both, [key(3), key(4)]).await, [5000, 10]);
}

#[test]
fn a_setting_of_one_limit_panics_on_two() {
    let both = || each_second(1).and(tokens());
    assert!(panic_of(|| both().burst(2)).contains("burst is a setting of one limit"));
    assert!(
        panic_of(|| both().set_rate(2, secs(1))).contains("set_rate is a setting of one limit")
    );
    let many = || (0..33).map(|_| tokens()).reduce(RateLimitLayer::and);
    assert!(panic_of(many).contains("at most 32 limits, got 33"));
}
