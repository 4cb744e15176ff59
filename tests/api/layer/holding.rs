//! Slots that outlive a call.

use futures::FutureExt;
use taskwright::{
    Executor, Options, RetryBudget,
    layer::{AdaptiveLayer, HedgeLayer, ThrottleLayer},
};
use tokio::time::sleep;

use crate::support::*;

async fn seven() -> Outcome {
    Ok(7)
}

fn taken(throttle: &ThrottleLayer) -> usize {
    throttle.snapshot().running().unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_slots_of_every_throttle_stay_taken_until_the_permit_is_dropped() {
    let (inner, outer) = (ThrottleLayer::new(1), ThrottleLayer::new(None).per_key(1));
    let api = Executor::tokio().with_throttle(inner.clone()).with_throttle(outer.clone());
    let (value, permit) = api.task().key("ada").run_holding(seven).await.unwrap();
    assert_eq!((value, taken(&inner), taken(&outer)), (7, 1, 1));

    let api = api.into_dyn();
    tokio::spawn(after(secs(5), permit));
    let (outcome, took) = timed(api.task().run_holding(seven)).await;
    assert_eq!((took, taken(&inner)), (secs(5), 1));
    drop(outcome);
    assert_eq!((taken(&inner), taken(&outer)), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_fails_holds_nothing() {
    let throttle = ThrottleLayer::new(1);
    let api = Executor::tokio()
        .with_throttle(throttle.clone())
        .with_try_map(|n: u32| Outcome::<u32>::Err(Oops::Task(n)));
    let mut call = Box::pin(api.task().run_holding(seven));
    assert_eq!((&mut call).await.unwrap_err(), Oops::Task(7));
    assert_eq!(taken(&throttle), 0);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_retried_frees_its_slot_at_once() {
    for wait in [secs(0), secs(1)] {
        let (throttle, attempts) = (ThrottleLayer::new(1), Count::default());
        let policy = move |_: u32, outcome: &Outcome| (*outcome != Ok(3)).then_some(wait);
        let api = Executor::tokio().with_throttle(throttle.clone()).with_retry(policy);
        let mut call = Box::pin(api.task().run_holding(|| async { Ok(attempts.hit() as u32) }));
        assert!(poll_once(&mut call).is_pending());
        assert_eq!(taken(&throttle), 0);
        let (value, _permit) = call.await.unwrap();
        assert_eq!((value, taken(&throttle)), (3, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn the_attempt_that_loses_a_hedge_frees_its_slot_at_once() {
    let (throttle, attempts) = (ThrottleLayer::new(2), Count::default());
    let hedge = HedgeLayer::after(secs(1)).budget(RetryBudget::new(1.0, 0));
    let api = Executor::tokio().with_throttle(throttle.clone()).with_hedge(hedge);
    let attempt = || after(secs([60, 1][attempts.hit() - 1]), Outcome::Ok(7));
    let (_, _permit) = api.task().run_holding(attempt).await.unwrap();
    assert_eq!((attempts.get(), taken(&throttle)), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_call_inside_the_work_holds_only_what_it_asked_to() {
    let (inner, outer) = (ThrottleLayer::new(2), ThrottleLayer::new(2));
    let [inside, api] = [&inner, &outer].map(|one| Executor::tokio().with_throttle(one.clone()));
    let work = || async {
        inside.run(seven).await?;
        inside.task().run_holding(seven).await
    };
    let ((_, inner_permit), _permit) = api.task().run_holding(work).await.unwrap();
    assert_eq!((taken(&inner), taken(&outer)), (1, 1));
    drop(inner_permit);
    assert_eq!((taken(&inner), taken(&outer)), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn options_from_the_request_do_not_end_the_holding() {
    let throttle = ThrottleLayer::new(None).per_key(1);
    let api = Executor::tokio()
        .bind(|_: u32| seven())
        .with_throttle(throttle.clone())
        .with_options(|user: &u32| Options::new().key(user));
    let _held = api.task().run_holding(1).await.unwrap();
    assert!(throttle.try_acquire(Options::new().key(1)).is_err());
}

#[tokio::test(start_paused = true)]
async fn long_streams_behind_quick_calls_fill_an_adaptive_limits_range_and_no_more() {
    let api = Executor::tokio().with_adaptive_limit(AdaptiveLayer::new(1..=100));
    let mut streams = Vec::new();
    for _ in 0..100 {
        let open = api.task().run_holding(|| after(ms(10), Outcome::Ok(7)));
        streams.push(tokio::time::timeout(ms(11), open).await.unwrap().unwrap());
        sleep(secs(1)).await;
    }
    assert_eq!(api.run(seven).now_or_never(), None);
    streams.pop();
    assert_eq!(api.run(seven).now_or_never(), Some(Ok(7)));
}
