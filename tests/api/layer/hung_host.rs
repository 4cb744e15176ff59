//! The default breaker before hosts that hang, and before healthy ones that could look so.

use std::time::Duration;

use futures::future::join_all;
use taskwright::{
    Backoff, DynExecutor, Executor, Fault, Promise, deadline,
    layer::{BreakerLayer, BreakerState::*, RateLimitLayer},
};

use crate::support::*;

const OPEN: Outcome = Err(Oops::Fault(Fault::CircuitOpen));
const FAILED: Outcome = Err(Oops::Task(1));

fn readme_stack(breaker: &BreakerLayer) -> DynExecutor<Oops> {
    let limited = Executor::tokio().with_timeout(secs(5)).with_throttle(8);
    limited.with_breaker(breaker.clone()).with_retry(Backoff::default()).into_dyn()
}

fn behind(breaker: &BreakerLayer) -> DynExecutor<Oops> {
    Executor::tokio().with_breaker(breaker.clone()).into_dyn()
}

/// Spawns call number `n` at `n` times `gap`, until `span` is over. Says whether `breaker` opened.
async fn opens<F: Future<Output = Outcome> + Send + 'static>(
    breaker: &BreakerLayer,
    (gap, span): (Duration, Duration),
    call: impl Fn(u32) -> F,
) -> bool {
    for n in 0..span.div_duration_f64(gap) as u32 {
        tokio::spawn(call(n));
        after(gap, ()).await;
        if breaker.state() != Closed {
            return true;
        }
    }
    false
}

/// A call that takes `latency`, from a caller who waits for `patience`.
fn call(
    api: &DynExecutor<Oops>,
    latency: Duration,
    patience: Duration,
) -> impl Future<Output = Outcome> + use<> {
    let api = api.clone();
    deadline::scope(patience, async move { api.run(|| after(latency, Ok(1))).await })
}

const HANGS: Duration = secs(86_400);

#[tokio::test(start_paused = true)]
async fn it_opens_behind_a_throttle_that_lets_too_few_calls_end_in_a_window() {
    let breaker = BreakerLayer::new();
    let api = readme_stack(&breaker);
    assert!(opens(&breaker, (ms(20), secs(16)), |_| call(&api, HANGS, Duration::MAX)).await);
}

#[tokio::test(start_paused = true)]
async fn it_opens_under_a_deadline_that_is_no_longer_than_the_timeout() {
    let (breaker, sent) = (BreakerLayer::new(), Count::default());
    let api = Executor::tokio()
        .with_timeout(secs(2))
        .with_rate_limit(RateLimitLayer::new(10, secs(1)))
        .with_breaker(breaker.clone())
        .with_retry(Backoff::default())
        .with_deadline(secs(10))
        .into_dyn();
    for _ in 0..3000 {
        let (api, sent) = (api.clone(), sent.clone());
        let hang = async move { api.run(|| (sent.hit(), never()).1).await };
        tokio::spawn(deadline::scope(secs(2), hang));
        after(ms(200), ()).await;
    }
    assert!(sent.get() < 70, "{} of 3,000 were sent", sent.get());
}

#[tokio::test(start_paused = true)]
async fn it_opens_behind_a_throttle_under_a_deadline_that_was_long_enough_before() {
    for (usual, patience) in [(20, 1000), (100, 2000), (1500, 2000)] {
        for gap in [ms(20), secs(1)] {
            let breaker = BreakerLayer::new();
            let api = readme_stack(&breaker);
            assert_eq!(call(&api, ms(usual), ms(patience)).await, Ok(1));
            let opened = opens(&breaker, (gap, secs(35)), |_| call(&api, HANGS, ms(patience)));
            assert!(opened.await, "{usual} ms under {patience} ms, every {gap:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn it_opens_for_a_key_whose_one_caller_drops_call_after_call() {
    let api = behind(&BreakerLayer::new().per_key());
    for _ in 0..30 {
        _ = api.task().key("hangs").run(never).within(secs(1)).await;
    }
    assert_eq!(api.task().key("hangs").run(never).within(secs(1)).await, OPEN);
}

#[tokio::test(start_paused = true)]
async fn it_opens_for_a_host_that_refuses_thin_traffic() {
    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    assert!(opens(&breaker, (secs(3), secs(60)), |_| api.submit(|| async { FAILED })).await);
}

#[tokio::test(start_paused = true)]
async fn impatient_callers_do_not_cut_off_a_healthy_host() {
    // One caller in so many waits for the answer.
    for (latency, patience, patient) in [(200, 50, u32::MAX), (5000, 2000, 10), (5000, 4900, 400)] {
        let breaker = BreakerLayer::new();
        let api = behind(&breaker);
        let patience = |n| if n % patient == 1 { HANGS } else { ms(patience) };
        let calls = |n| call(&api, ms(latency), patience(n));
        assert!(!opens(&breaker, (ms(20), secs(120)), calls).await, "{latency} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn impatient_calls_to_a_slow_endpoint_do_not_cut_off_a_quick_one() {
    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    let calls = |n| call(&api, ms(if n % 150 == 0 { 50 } else { 350 }), ms(200));
    assert!(!opens(&breaker, (ms(100), secs(120)), calls).await);
}

#[tokio::test(start_paused = true)]
async fn one_batch_that_is_dropped_does_not_cut_off_a_slow_host() {
    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    join_all((0..100).map(|_| call(&api, secs(5), ms(1500)))).await;
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn callers_who_give_up_in_a_queue_do_not_count_against_the_host() {
    let (breaker, rate) = (BreakerLayer::new(), RateLimitLayer::new(1, secs(1)));
    let api = Executor::tokio().with_rate_limit(rate.clone()).with_breaker(breaker.clone());
    rate.pause(secs(600));
    let calls = |_| api.submit(never).within(secs(3));
    assert!(!opens(&breaker, (ms(100), secs(60)), calls).await);
}

#[tokio::test(start_paused = true)]
async fn quick_stray_errors_do_not_open_it_before_slow_calls_have_ended() {
    let stray =
        |n: u32| async move { if n % 20 == 19 { FAILED } else { after(secs(30), Ok(1)).await } };
    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    assert!(!opens(&breaker, (ms(10), secs(90)), |n| api.submit(move || stray(n))).await);

    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    let batch = join_all((0..1000).map(|n| api.submit(move || stray(n))));
    assert_eq!(tokio::join!(batch, async { after(secs(1), &breaker).await.state() }).1, Closed);
}

#[tokio::test(start_paused = true)]
async fn calls_that_have_long_been_in_flight_do_not_keep_it_closed() {
    let breaker = BreakerLayer::new();
    let api = behind(&breaker);
    let _streams = Vec::from_iter((0..500).map(|_| api.submit(never)));
    assert_eq!(call(&api, ms(10), HANGS).await, Ok(1));
    assert!(opens(&breaker, (ms(100), ms(2100)), |_| api.submit(|| async { FAILED })).await);
}

#[tokio::test(start_paused = true)]
async fn retry_gives_up_at_once_unless_an_attempt_would_come_after_the_pause() {
    let breaker = BreakerLayer::new().consecutive(1);
    let (api, guarded) = (readme_stack(&breaker), Executor::tokio().with_breaker(breaker.clone()));
    let succeeds = || async { Outcome::Ok(1) };
    assert_eq!(guarded.run(|| async { FAILED }).await, FAILED);
    assert_eq!(timed(api.run(succeeds)).await, (OPEN, secs(0)));

    let tireless = guarded.with_retry(Backoff::default().forever());
    assert_eq!(timed(deadline::scope(secs(4), tireless.run(succeeds))).await, (OPEN, secs(0)));

    after(secs(2), ()).await;
    assert_eq!(timed(api.run(succeeds)).await, (Ok(1), secs(3)));
}
