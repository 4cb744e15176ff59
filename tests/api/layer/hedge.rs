use std::time::Duration;

use taskwright::{
    DynExecutor, Executor, Fault, Promise, RetryBudget,
    layer::{BreakerLayer, BreakerState, HedgeLayer, ThrottleLayer},
};

use crate::support::*;

fn generous(layer: HedgeLayer) -> HedgeLayer {
    layer.budget(RetryBudget::new(1.0, 0))
}

fn hedged(layer: HedgeLayer) -> DynExecutor<Oops> {
    Executor::tokio().with_hedge(layer).into_dyn()
}

/// Each attempt takes its milliseconds. Gives the outcome, its time and the attempts made.
async fn race(api: &DynExecutor<Oops>, plan: [(u64, Outcome); 2]) -> (Outcome, Duration, usize) {
    let attempts = Count::default();
    let attempt = || {
        let (wait, outcome) = plan[attempts.hit() - 1].clone();
        after(ms(wait), outcome)
    };
    let (outcome, took) = timed(api.run(attempt)).await;
    (outcome, took, attempts.get())
}

fn oops(code: u32) -> Outcome {
    Err(Oops::Task(code))
}

#[tokio::test(start_paused = true)]
async fn the_first_success_wins_and_of_two_failures_the_first_attempts_stands() {
    let api = hedged(generous(HedgeLayer::after(ms(10))));
    for (plan, expected) in [
        ([(10, Ok(1)), (1, Ok(2))], (Ok(1), ms(10), 1)),
        ([(5, oops(1)), (1, Ok(2))], (oops(1), ms(5), 1)),
        ([(50, Ok(1)), (5, Ok(2))], (Ok(2), ms(15), 2)),
        ([(20, Ok(1)), (50, Ok(2))], (Ok(1), ms(20), 2)),
        ([(20, oops(1)), (50, Ok(2))], (Ok(2), ms(60), 2)),
        ([(50, Ok(1)), (5, oops(2))], (Ok(1), ms(50), 2)),
        ([(50, oops(1)), (5, oops(2))], (oops(1), ms(50), 2)),
        ([(20, oops(1)), (50, oops(2))], (oops(1), ms(60), 2)),
    ] {
        assert_eq!(race(&api, plan).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_loser_is_dropped_as_the_call_ends() {
    let (executor, dropped) =
        (Executor::tokio().with_hedge(generous(HedgeLayer::after(ms(10)))), Count::default());
    let attempts = Count::default();
    let mut call = std::pin::pin!(
        executor.run(|| async { if attempts.hit() == 1 { dropped.never().await } else { Ok(2) } })
    );
    assert_eq!((call.as_mut().await, dropped.get()), (Ok(2), 1));
}

#[tokio::test(start_paused = true)]
async fn when_the_caller_leaves_both_attempts_are_dropped() {
    let (api, dropped) = (hedged(generous(HedgeLayer::after(ms(10)))), Count::default());
    assert_eq!(api.run(|| dropped.never()).within(ms(50)).await, fault(Fault::TimedOut));
    assert_eq!(dropped.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn with_an_empty_budget_the_first_attempts_error_comes_at_once() {
    let api = hedged(HedgeLayer::after(ms(10)));
    assert_eq!(race(&api, [(50, oops(1)), (1, Ok(2))]).await, (oops(1), ms(50), 1));
}

#[tokio::test(start_paused = true)]
async fn by_default_a_tenth_of_calls_get_a_second_attempt() {
    let (api, mut attempts) = (hedged(HedgeLayer::after(ms(10))), 0);
    for _ in 0..100 {
        attempts += race(&api, [(20, Ok(1)), (20, Ok(2))]).await.2;
    }
    assert_eq!(attempts, 110);
}

#[tokio::test(start_paused = true)]
async fn a_delay_longer_than_the_budgets_memory_still_gets_its_share() {
    let (api, attempts) = (hedged(HedgeLayer::after(secs(15))), Count::default());
    let calls = (0..20).map(|_| api.run(|| after(secs(60), Ok(attempts.hit()))));
    futures::future::join_all(calls).await;
    assert_eq!(attempts.get(), 22);
}

#[tokio::test(start_paused = true)]
async fn a_call_marked_once_gets_no_second_attempt() {
    let (api, attempts) = (hedged(generous(HedgeLayer::after(ms(10)))), Count::default());
    assert_eq!(api.task().once().run(|| after(ms(50), Ok(attempts.hit()))).await, Ok(1));
    assert_eq!(attempts.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_percentile_needs_a_hundred_recent_samples_and_counts_losers() {
    let api = hedged(generous(HedgeLayer::at_percentile(0.9)));
    let slow = || race(&api, [(100, Ok(1)), (20, Ok(2))]);
    for _ in 0..99 {
        assert_eq!(race(&api, [(10, Ok(1)), (0, Ok(2))]).await.2, 1);
    }
    assert_eq!(slow().await, (Ok(1), ms(100), 1));
    assert_eq!(slow().await, (Ok(2), ms(31), 2), "10 ms to 1%, rounded up, and then 20");

    for _ in 0..200 {
        slow().await.0.unwrap();
    }
    assert_eq!(slow().await, (Ok(1), ms(100), 1), "losers have raised it to the new latency");
    after(secs(31), ()).await;
    assert_eq!(race(&api, [(900, Ok(1)), (1, Ok(2))]).await.2, 1);
}

#[tokio::test(start_paused = true)]
async fn a_refused_second_attempt_does_not_hide_the_first_ones_failure() {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = Executor::tokio()
        .with_throttle(ThrottleLayer::new(1).queue_limit(0))
        .with_hedge(generous(HedgeLayer::after(ms(10))))
        .with_breaker(breaker.clone());
    assert_eq!(api.run(|| after(ms(50), oops(1))).await, oops(1));
    assert_eq!(breaker.state(), BreakerState::Open);
}

#[tokio::test(start_paused = true)]
async fn a_second_attempt_that_is_shed_does_not_hide_a_timeout_at_the_same_time() {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = Executor::tokio()
        .with_throttle(ThrottleLayer::new(1).shed(ms(5), ms(100)))
        .with_hedge(generous(HedgeLayer::after(ms(100))))
        .with_timeout(ms(200))
        .with_breaker(breaker.clone());
    assert_eq!(api.run(never).await, fault(Fault::TimedOut));
    assert_eq!(breaker.state(), BreakerState::Open);
}

#[test]
fn a_percentile_without_meaning_panics() {
    assert!(panic_of(|| HedgeLayer::at_percentile(95.0)).contains("between 0 and 1, got 95"));
}

#[tokio::test(start_paused = true)]
async fn parts_that_stall_are_hedged_though_a_thousand_wait_for_a_throttle() {
    let api = Executor::tokio().with_throttle(16).with_hedge(HedgeLayer::after(ms(200))).into_dyn();
    let (api, attempts) = (&api, &Count::default());
    let part = |n: u32| async move {
        let own = Count::default();
        let attempt = || {
            attempts.hit();
            after(if own.hit() == 1 && n % 50 == 49 { secs(20) } else { ms(50) }, Outcome::Ok(n))
        };
        api.run(attempt).await
    };
    let (_, took) = timed(futures::future::try_join_all((0..1000).map(part))).await;
    assert!(took < secs(4) && attempts.get() == 1020, "{took:?}, {} attempts", attempts.get());
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_a_token_is_no_reason_for_a_second_attempt() {
    let rate = taskwright::layer::RateLimitLayer::new(100, secs(1));
    let limited = Executor::tokio().with_rate_limit(rate.clone());
    let api = limited.with_hedge(generous(HedgeLayer::after(ms(50)))).into_dyn();
    rate.pause(secs(1));
    assert_eq!(race(&api, [(40, Ok(1)), (1, Ok(2))]).await, (Ok(1), ms(1040), 1));
    rate.pause(secs(1));
    assert_eq!(race(&api, [(90, Ok(1)), (1, Ok(2))]).await, (Ok(2), ms(1051), 2));
}

#[tokio::test(start_paused = true)]
async fn thin_traffic_has_a_percentile_too() {
    for gap in [ms(333), secs(10)] {
        let api = hedged(HedgeLayer::at_percentile(0.95).budget(RetryBudget::new(0.1, 1)));
        for n in 1..=1000 {
            let is_slow = n > 100 && n % 30 == 0;
            let plan = [(if is_slow { 300 } else { 10 }, Ok(1)), (10, Ok(2))];
            let (outcome, took, _) = race(&api, plan).await;
            assert_eq!(outcome, Ok(if is_slow { 2 } else { 1 }), "call {n}");
            after(gap - took, ()).await;
        }
    }
}
