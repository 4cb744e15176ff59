//! What layers must get right in combination, beyond the table in `conformance.rs`.

use std::{future::ready, time::Duration};

use taskwright::{
    Backoff, Executor, Fault, Options, RetryBudget, Verdict,
    layer::{
        AdaptiveLayer, BreakerLayer, BreakerState, HedgeLayer, OptionsLayer, RateLimitLayer,
        RetryLayer, ThrottleLayer,
    },
};
use tokio::{
    task::yield_now,
    time::{Instant, sleep},
};
use tower::{ServiceBuilder, ServiceExt, util::BoxCloneSyncService};

use crate::support::*;

fn full_throttle() -> ThrottleLayer {
    ThrottleLayer::new(0).queue_limit(0)
}

async fn seven() -> Outcome {
    Ok(7)
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_the_rate_limit_is_not_the_services_latency() {
    let rate = RateLimitLayer::new(500, secs(1));
    let adaptive = AdaptiveLayer::new(1..=200).shed(ms(50), ms(500));
    let api = Executor::tokio()
        .with_timeout(secs(1))
        .with_rate_limit(rate.clone())
        .with_adaptive_limit(adaptive.clone());
    let mut random = fastrand::Rng::with_seed(1);
    // About 250 calls a second, of about 200 ms each.
    let mut send_for = async |span: Duration| {
        let (end, mut calls) = (Instant::now() + span, Vec::new());
        while Instant::now() < end {
            let takes = ms(random.u64(150..=250));
            calls.push(api.submit(move || after(takes, Outcome::Ok(7))));
            sleep(ms(random.u64(0..=8))).await;
        }
        calls
    };

    let _before = send_for(secs(20)).await;
    let limit_before = adaptive.limit();
    rate.pause(secs(5));
    // The calls that waited through the pause take half a second to leave.
    let _during = send_for(ms(5500)).await;
    let (mut afterwards, mut lowest_limit) = (Vec::new(), limit_before);
    for _ in 0..80 {
        afterwards.extend(send_for(ms(100)).await);
        lowest_limit = lowest_limit.min(adaptive.limit());
    }
    let outcomes = futures::future::join_all(afterwards).await;
    let lost = outcomes.iter().filter(|outcome| outcome.is_err()).count();
    assert_eq!((lost, lowest_limit), (0, limit_before), "of {} calls", outcomes.len());
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limit_sheds_the_overload_of_a_throttle_inside_it() {
    let adaptive = AdaptiveLayer::new(1..=200).shed(ms(50), ms(500));
    let api =
        Executor::tokio().with_throttle(2).with_adaptive_limit(adaptive).with_deadline(ms(600));
    // The throttle serves 20 calls a second, and 40 arrive.
    let mut calls = Vec::new();
    for _ in 0..4000 {
        calls.push(api.submit(|| after(ms(100), Outcome::Ok(7))));
        sleep(ms(25)).await;
    }
    let later_half = futures::future::join_all(calls.split_off(2000)).await;
    let served = later_half.iter().filter(|outcome| outcome.is_ok()).count();
    assert!(served >= 850, "{served} served, of a possible 1,000");
}

#[tokio::test]
async fn a_hedges_clock_starts_when_a_pool_starts_the_closure() {
    let (pool, attempts) = (Executor::thread_pool(1), Count::default());
    let hedge = HedgeLayer::after(ms(1)).budget(RetryBudget::new(1.0, 0));
    let counting = attempts.clone();
    let api = pool
        .clone()
        .layer(ServiceBuilder::new().map_request(move |task| {
            counting.hit();
            task
        }))
        .with_hedge(hedge);

    let (other_work, own_work) = (Holder::new(), Holder::new());
    let _other = pool.submit(other_work.task(Ok(0)));
    other_work.holds(1).await;
    let call = api.submit(own_work.task(Ok(7)));
    sleep(ms(50)).await;
    assert_eq!(attempts.get(), 1, "it was hedged while it waited for a thread");

    drop(other_work);
    eventually("the slow closure is hedged", || attempts.get() == 2).await;
    drop(own_work);
    assert_eq!(call.await, Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_breaker_opens_for_a_pool_that_hangs() {
    let (holder, breaker) = (Holder::new(), BreakerLayer::new());
    let api = Executor::thread_pool(1).with_breaker(breaker.clone()).with_deadline(secs(2));
    let stuck = api.submit(holder.task(Ok(7)));
    holder.holds(1).await;
    assert_eq!(stuck.await, fault(Fault::TimedOut));
    for _ in 0..25 {
        _ = api.run(holder.task(Ok(7))).await;
    }
    assert_eq!(breaker.state(), BreakerState::Open);
}

#[tokio::test(start_paused = true)]
async fn a_failed_fallback_gives_its_own_error_whether_or_not_it_yields() {
    for yields in [false, true] {
        let breaker = BreakerLayer::new().consecutive(1);
        let api = Executor::tokio()
            .with_throttle(full_throttle())
            .with_rescue(move |_: Oops| async move {
                if yields {
                    yield_now().await;
                }
                Outcome::<u32>::Err(Oops::Task(1))
            })
            .with_map_refusal(|_| Oops::Task(2))
            .with_breaker(breaker.clone());
        assert_eq!(api.run(seven).await, Err(Oops::Task(1)));
        assert_eq!(breaker.state(), BreakerState::Open);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_error_does_not_inherit_the_signal_of_one_that_was_handled() {
    let fail = |_: u32| Outcome::<u32>::Err(Oops::Task(1));
    let refused = Executor::tokio()
        .with_throttle(full_throttle())
        .with_handle(|_: Oops| 0)
        .with_try_map(fail)
        .with_map_refusal(|_| Oops::Task(2));
    assert_eq!(refused.run(seven).await, Err(Oops::Task(1)));

    let attempts = Count::default();
    let judged = Executor::tokio()
        .with_classifier(|_: &Outcome| Verdict::Answered)
        .with_handle(|_: Oops| 0)
        .with_try_map(fail)
        .with_retry(Backoff::default());
    _ = judged.run(|| ready(Err(Oops::Task(attempts.hit() as u32)))).await;
    assert_eq!(attempts.get(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_verdict_outlasts_a_tower_layer_that_waits_after_the_response() {
    let waiting = || ServiceBuilder::new().then(|outcome: Outcome| after(ms(10), outcome));
    let attempts = Count::default();
    let api = Executor::tokio()
        .with_classifier(|_: &Outcome| Verdict::Failed(None))
        .layer(waiting())
        .layer(waiting())
        .with_retry(Backoff::default());
    assert_eq!(api.run(|| ready(Ok(attempts.hit() as u32))).await, Ok(3));
}

#[tokio::test(start_paused = true)]
async fn a_tower_layer_that_calls_again_passes_on_only_the_last_signal() {
    let (throttle, attempts) = (ThrottleLayer::new(1), Count::default());
    let counting = attempts.clone();
    let call_twice = tower::layer::layer_fn(|inner| {
        let inner = BoxCloneSyncService::<(), u32, Oops>::new(inner);
        tower::service_fn(move |()| {
            let inner = inner.clone();
            async move {
                inner.clone().oneshot(()).await?;
                sleep(ms(10)).await;
                let second = inner.oneshot(()).await;
                after(ms(10), second).await
            }
        })
    });
    let api = Executor::tokio()
        .bind(move |()| ready(Outcome::Ok(counting.hit() as u32)))
        .with_classifier(|outcome: &Outcome| match outcome {
            Ok(1) => Verdict::Failed(None),
            _ => Verdict::Answered,
        })
        .with_throttle(throttle.clone())
        .layer(call_twice)
        .with_retry(Backoff::default());
    let (value, _permit) = api.task().run_holding(()).await.unwrap();
    assert_eq!((value, throttle.snapshot().running()), (2, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_call_marked_once_is_retried_after_our_own_refusal_since_it_was_never_sent() {
    let rate = RateLimitLayer::new(1, secs(1)).queue_limit(0);
    let api = Executor::tokio().with_rate_limit(rate.clone()).with_retry(Backoff::default());
    _ = rate.try_acquire(Options::new()).unwrap();
    assert_eq!(timed(api.task().once().run(seven)).await, (Ok(7), secs(1)));

    let throttle = ThrottleLayer::new(1).queue_limit(0);
    let api = Executor::tokio().with_throttle(throttle.clone()).with_retry(Backoff::default());
    tokio::spawn(after(ms(500), throttle.try_acquire(Options::new()).unwrap()));
    assert_eq!(api.task().once().run(seven).await, Ok(7));

    let breaker = BreakerLayer::new().consecutive(1).pause(secs(2));
    let api = Executor::tokio().with_breaker(breaker).with_retry(Backoff::default());
    let fail = || ready(Outcome::<u32>::Err(Oops::Task(1)));
    assert_eq!(api.task().once().run(fail).await, Err(Oops::Task(1)));
    assert_eq!(timed(api.task().once().run(seven)).await, (Ok(7), secs(3)));
}

#[tokio::test(start_paused = true)]
async fn a_call_marked_once_is_still_sent_only_once_after_a_refusal() {
    let (rate, sent) = (RateLimitLayer::new(1, secs(1)).queue_limit(0), Count::default());
    _ = rate.try_acquire(Options::new()).unwrap();
    let api = Executor::tokio().with_rate_limit(rate).with_retry(Backoff::default().forever());
    let send = || ready(Outcome::<u32>::Err(Oops::Task(sent.hit() as u32)));
    assert_eq!(api.task().once().run(send).await, Err(Oops::Task(1)));
}

#[tokio::test(start_paused = true)]
async fn a_call_marked_once_is_not_repeated_for_the_refusal_of_a_side_call() {
    // This service does its work, and then returns the refusal of an audit log.
    let pay = |sent: &Count, waits: bool| {
        let audit = Executor::tokio().bind(|()| seven()).with_throttle(full_throttle());
        let sent = sent.clone();
        tower::service_fn(move |()| {
            let (sent, audit) = (sent.clone(), audit.clone());
            async move {
                sent.hit();
                if waits {
                    yield_now().await;
                }
                audit.oneshot(()).await
            }
        })
    };

    for waits in [false, true] {
        let sent = Count::default();
        let api = Executor::from_service(pay(&sent, waits)).with_retry(Backoff::default());
        assert_eq!((api.task().once().run(()).await, sent.get()), (fault(Fault::Rejected), 1));
    }

    let sent = Count::default();
    let bare = ServiceBuilder::new()
        .layer(OptionsLayer::new(|(): &()| Options::new().once()))
        .layer(RetryLayer::new(Backoff::default()))
        .service(pay(&sent, true));
    assert_eq!((bare.oneshot(()).await, sent.get()), (fault(Fault::Rejected), 1));
}

#[cfg(feature = "http")]
#[tokio::test]
async fn a_loop_over_a_servers_service_lets_other_tasks_run() {
    let service = ServiceBuilder::new()
        .layer(taskwright::http::ServerLayer::new(ThrottleLayer::new(5)))
        .service_fn(|_| ready(Ok(http::Response::new(String::new()))));
    let other_task = tokio::spawn(async {});
    for _ in 0..1000 {
        service.clone().oneshot(http::Request::new(())).await.unwrap();
    }
    assert!(other_task.is_finished());
}

#[tokio::test(start_paused = true)]
async fn the_text_of_a_rejection_is_true_for_every_limit() {
    let api = Executor::tokio().with_rate_limit(RateLimitLayer::new(1, secs(1)).queue_limit(0));
    api.run(seven).await.unwrap();
    let rejected = api.run(seven).await.unwrap_err();
    assert_eq!(rejected, Oops::Fault(Fault::Rejected));
    assert_eq!(rejected.to_string(), "rejected: a limit was reached");
}
