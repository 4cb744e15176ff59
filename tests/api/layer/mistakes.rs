//! A stack that is put together wrongly logs one warning that names the fix. A right one logs none.

use futures::future::join_all;
use taskwright::{
    Backoff, Executor, Fault, Options, RetryBudget, Verdict,
    layer::{
        AdaptiveLayer, BreakerLayer, ClassifyLayer, HedgeLayer, OptionsLayer, PollLayer,
        RateLimitLayer, RetryLayer, ThrottleLayer,
    },
};
use tokio::time::sleep;
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

/// The warnings about mistakes that `program` draws.
async fn warnings_of(program: impl Future) -> Vec<String> {
    let events = Events::capture();
    program.await;
    events.mistakes()
}

/// Asserts that `program` draws exactly one warning, and that it has all of `parts`.
async fn assert_warns(parts: &[&str], program: impl Future) {
    let warnings = warnings_of(program).await;
    let is_right = matches!(&*warnings, [only] if parts.iter().all(|part| only.contains(part)));
    assert!(is_right, "expected one warning with {parts:?}, got {warnings:#?}");
}

async fn assert_silent(program: impl Future) {
    assert_eq!(warnings_of(program).await, [""; 0]);
}

fn rate() -> RateLimitLayer {
    RateLimitLayer::new(1000, secs(1))
}

async fn seven() -> Outcome {
    Ok(7)
}

async fn slow_echo(number: u32) -> Outcome {
    after(ms(10), Ok(number)).await
}

fn key_of(user: &u32) -> Options {
    Options::new().key(user)
}

fn failed(_: &Outcome) -> Verdict {
    Verdict::Failed(None)
}

/// Makes twenty calls at once.
macro_rules! calls {
    ($api:expr) => {{
        let api = $api;
        async move { join_all((0..20).map(|user| api.run(user))).await }
    }};
}

#[tokio::test(start_paused = true)]
async fn a_shared_setting_on_a_clone_warns_once() {
    macro_rules! each_warns {
        ($template:expr => $($setting:ident($($argument:expr),*)),+) => {$(
            let parts = ["setting_on_clone", stringify!($setting), "before you clone", file!()];
            assert_warns(&parts, async {
                let template = $template;
                _ = template.clone().$setting($($argument),*).$setting($($argument),*);
            })
            .await;
            assert_silent(async { $template.$setting($($argument),*).clone() }).await;
        )+};
    }
    each_warns!(rate() => burst(50), weighted(), per_key(), max_keys(9), queue_limit_per_key(9));
    each_warns!(BreakerLayer::new() => failure_ratio(0.1), min_calls(9), window(secs(9)),
        consecutive(9), pause(secs(9)), max_pause(secs(9)), per_key(), max_keys(9));
    each_warns!(ThrottleLayer::new(9) => per_key(1), queue_limit_per_key(9), shed(ms(1), ms(9)));
    each_warns!(AdaptiveLayer::new(1..=9) => initial_limit(2), shed(ms(1), ms(9)));
    each_warns!(PollLayer::<u32, u32, Oops>::new(|_| async { Ok(None) }) => interval(secs(9)),
        min_interval(secs(9)), max_batch(9), tolerate_errors(9), cancel_fn(|_| async { Ok(true) }));
}

#[tokio::test(start_paused = true)]
async fn a_setting_of_the_clones_own_and_a_control_draw_no_warning() {
    assert_silent(async {
        let (rate, throttle, breaker) = (rate(), ThrottleLayer::new(1), BreakerLayer::new());
        _ = (rate.clone().queue_limit(0).named("a"), throttle.clone().queue_limit(0));
        _ = breaker.clone().when(|_: &Oops| true);
        rate.clone().set_rate(1, secs(1));
        throttle.clone().set_limit(2);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn options_inside_a_per_key_layer_warn_once() {
    let keyed = || Executor::tokio().bind(slow_echo).with_options(key_of);
    let parts = ["options_inside_per_key", "outside"];
    assert_warns(&parts, calls!(keyed().with_rate_limit(rate().per_key()))).await;
    assert_warns(&parts, calls!(keyed().with_throttle(ThrottleLayer::new(None).per_key(1)))).await;
    assert_warns(&parts, calls!(keyed().with_breaker(BreakerLayer::new().per_key()))).await;

    let bare = ServiceBuilder::new()
        .layer(rate().per_key())
        .layer(ThrottleLayer::new(1))
        .layer(OptionsLayer::new(key_of))
        .service_fn(slow_echo);
    assert_warns(&parts, join_all((0..20).map(|user| bare.clone().oneshot(user)))).await;
}

#[tokio::test(start_paused = true)]
async fn options_that_reach_every_per_key_layer_draw_no_warning() {
    let per_key = || Executor::tokio().bind(slow_echo).with_rate_limit(rate().per_key());
    assert_silent(calls!(per_key().with_options(key_of))).await;
    assert_silent(calls!(per_key().with_options(key_of).with_throttle(1))).await;
    // Calls with no key may share a bucket on purpose.
    assert_silent(calls!(per_key())).await;
    // One key for the outer limit, and another for the inner one.
    let two_keys = per_key()
        .with_options(key_of)
        .with_throttle(ThrottleLayer::new(None).per_key(1))
        .with_options(|user: &u32| key_of(&(user % 2)));
    assert_silent(calls!(two_keys)).await;
    // A call that the work makes is not part of the call around it.
    let inner = per_key().with_options(key_of);
    let outer = Executor::tokio().with_rate_limit(rate().per_key());
    assert_silent(outer.run(|| inner.clone().oneshot(1))).await;
}

#[tokio::test(start_paused = true)]
async fn once_inside_a_layer_that_repeats_warns_once() {
    let once = |_: &u32| Options::new().once();
    let failing = || Executor::tokio().bind(|n| after(secs(2), Outcome::<u32>::Err(Oops::Task(n))));
    let hedge = HedgeLayer::after(secs(1)).budget(RetryBudget::new(1.0, 0));
    let parts = ["once_inside_retry", "outside"];
    assert_warns(&parts, calls!(failing().with_options(once).with_retry(Backoff::default()))).await;
    assert_warns(&parts, calls!(failing().with_options(once).with_hedge(hedge))).await;
    assert_silent(calls!(failing().with_retry(Backoff::default()).with_options(once))).await;
}

#[tokio::test(start_paused = true)]
async fn a_classifier_outside_the_layers_that_need_it_warns_once() {
    let (base, parts) = (|| Executor::tokio().bind(slow_echo), ["classifier_outside", "innermost"]);
    let retried = || base().with_retry(Backoff::default());
    assert_warns(&parts, calls!(retried().with_classifier(failed))).await;
    assert_warns(&parts, calls!(retried().with_classifier(failed).with_monitor())).await;
    let guarded = base().with_breaker(BreakerLayer::new()).with_throttle(1);
    assert_warns(&parts, calls!(guarded.with_classifier(failed))).await;

    let bare = ServiceBuilder::new()
        .layer(ClassifyLayer::new(failed))
        .layer(RetryLayer::new(Backoff::default()))
        .service_fn(slow_echo);
    assert_warns(&parts, bare.oneshot(1)).await;
}

#[tokio::test(start_paused = true)]
async fn a_classifier_that_some_layer_can_use_draws_no_warning() {
    let base = || Executor::tokio().bind(slow_echo);
    let right = || base().with_classifier(failed).with_retry(Backoff::default());
    assert_silent(calls!(right())).await;
    assert_silent(calls!(right().with_classifier(failed).with_monitor())).await;
    assert_silent(calls!(base().with_classifier(failed).with_monitor())).await;
    let for_the_breaker = base().with_retry(Backoff::default()).with_classifier(failed);
    assert_silent(calls!(for_the_breaker.with_breaker(BreakerLayer::new()))).await;

    let inner = base().with_retry(Backoff::default());
    assert_silent(Executor::tokio().with_classifier(failed).run(|| inner.run(1))).await;
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_no_weighted_limit_sees_warns_once() {
    let (parts, cost) = (["unused_cost", "weighted"], |_: &u32| Options::new().cost(9));
    let api = Executor::tokio().with_rate_limit(rate());
    assert_warns(&parts, async { join_all((0..20).map(|_| api.task().cost(9).run(seven))).await })
        .await;
    let api = Executor::tokio().into_dyn();
    assert_warns(&parts, async { api.task().cost(9).submit(seven).await }).await;
    let base = || Executor::tokio().bind(slow_echo);
    assert_warns(&parts, calls!(base().with_rate_limit(rate()).with_options(cost))).await;
    assert_warns(&parts, calls!(base().with_options(cost).with_rate_limit(rate().weighted())))
        .await;
    assert_warns(&parts, async { rate().acquire(Options::new().cost(9)).await }).await;
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_a_weighted_limit_takes_draws_no_warning() {
    let (base, cost) = (|| Executor::tokio().bind(slow_echo), |_: &u32| Options::new().cost(9));
    let joined = base().with_rate_limit(rate().and(rate().weighted()));
    assert_silent(calls!(joined.with_options(cost))).await;
    let stacked = base().with_rate_limit(rate().weighted()).with_rate_limit(rate());
    assert_silent(calls!(stacked.with_throttle(1).with_options(cost))).await;
    assert_silent(async { rate().weighted().acquire(Options::new().cost(9)).await }).await;
    // The same options may go to a throttle as well.
    assert_silent(async { ThrottleLayer::new(9).try_acquire(Options::new().cost(9)) }).await;

    // These calls end before they reach the limit.
    let weighted = || Executor::tokio().with_rate_limit(rate().weighted());
    let refusing = weighted().with_throttle(ThrottleLayer::new(0).queue_limit(0));
    assert_silent(async { refusing.task().cost(9).run(seven).await }).await;
    let stuck = weighted().with_throttle(0).with_timeout(secs(1));
    assert_silent(async { stuck.task().cost(9).run(seven).await }).await;
}

#[tokio::test(start_paused = true)]
async fn a_charge_with_no_key_on_a_per_key_limit_warns_once() {
    let parts = ["charge_without_key", "for_key"];
    for settle in [RateLimitLayer::charge, RateLimitLayer::refund] {
        let per_key = rate().weighted().per_key();
        _ = per_key.try_acquire(Options::new().key(1));
        assert_warns(&parts, async { (settle(&per_key, 9), settle(&per_key, 9)) }).await;

        assert_silent(async { settle(&rate(), 9) }).await;
        assert_silent(async { settle(&rate().per_key().and(rate().weighted()), 9) }).await;
        let with_keyless_calls = rate().per_key();
        _ = with_keyless_calls.try_acquire(Options::new());
        assert_silent(async { settle(&with_keyless_calls, 9) }).await;
    }
}

/// Sends 200 calls of 100 ms, `gap` apart. Two at a time, they take 10 s.
macro_rules! burst {
    ($api:expr, $gap:expr) => {{
        let api = $api.with_breaker(BreakerLayer::new());
        async move {
            let mut calls = Vec::new();
            for _ in 0..200 {
                calls.push(api.submit(|| after(ms(100), Outcome::Ok(7))));
                sleep($gap).await;
            }
            join_all(calls).await
        }
    }};
}

#[tokio::test(start_paused = true)]
async fn a_timeout_between_a_queue_and_a_breaker_warns_once() {
    let (parts, queue) =
        (["timeout_around_queue", "inside"], || Executor::tokio().with_throttle(2));
    for gap in [ms(0), ms(10)] {
        assert_warns(&parts, burst!(queue().with_timeout(secs(1)), gap)).await;
        assert_warns(&parts, burst!(queue().with_deadline(secs(1)), gap)).await;
    }
    let judged = queue().with_timeout(secs(1)).with_classifier(|outcome: &Outcome| match outcome {
        Ok(_) => Verdict::Answered,
        Err(_) => Verdict::Failed(None),
    });
    assert_warns(&parts, burst!(judged, ms(0))).await;
    let slow_rate = Executor::tokio().with_rate_limit(RateLimitLayer::new(20, secs(1)));
    assert_warns(&parts, burst!(slow_rate.with_timeout(secs(1)), ms(0))).await;
}

#[tokio::test(start_paused = true)]
async fn a_timeout_that_measures_only_the_service_draws_no_warning() {
    // With 50 ms every call times out, after a long wait in the queue.
    for timeout in [secs(1), ms(50)] {
        assert_silent(burst!(Executor::tokio().with_timeout(timeout).with_throttle(2), ms(0)))
            .await;
    }
}

#[tokio::test]
async fn a_pool_whose_threads_hang_draws_no_warning() {
    let (holder, breaker) = (Holder::new(), BreakerLayer::new());
    let api = Executor::thread_pool(1).with_timeout(ms(500)).with_throttle(1).with_breaker(breaker);
    assert_silent(async {
        for _ in 0..2 {
            assert_eq!(api.run(holder.task(Ok(7))).await, fault(Fault::TimedOut));
        }
    })
    .await;
}
