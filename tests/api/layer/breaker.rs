use futures::future::join_all;
use taskwright::{
    DynExecutor, Executor, Fault, Promise, deadline,
    layer::{BreakerLayer, BreakerState::*, DeadlineLayer, ThrottleLayer},
};

use crate::support::*;

const OPEN: Outcome = Err(Oops::Fault(Fault::CircuitOpen));
const FAILED: Outcome = Err(Oops::Task(1));

fn behind(breaker: &BreakerLayer) -> DynExecutor<Oops> {
    Executor::named("api").tokio().with_breaker(breaker.clone()).into_dyn()
}

async fn give(api: &DynExecutor<Oops>, outcome: Outcome) -> Outcome {
    api.run(|| async { outcome.clone() }).await
}

async fn repeat(api: &DynExecutor<Oops>, times: usize, outcome: Outcome) {
    for _ in 0..times {
        assert_eq!(give(api, outcome.clone()).await, outcome);
    }
}

/// A breaker whose first pause has just ended.
async fn half_open() -> (BreakerLayer, DynExecutor<Oops>) {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = behind(&breaker);
    repeat(&api, 1, FAILED).await;
    after(secs(5), ()).await;
    (breaker, api)
}

#[tokio::test(start_paused = true)]
async fn it_opens_when_half_of_twenty_calls_have_failed_and_then_makes_no_call() {
    let (breaker, events) = (BreakerLayer::new(), Events::capture());
    let api = behind(&breaker);
    repeat(&api, 10, FAILED).await;
    repeat(&api, 9, Ok(1)).await;
    assert_eq!(breaker.state(), Closed);
    repeat(&api, 1, Ok(1)).await;
    assert_eq!(breaker.state(), Open);
    assert_eq!(api.run(|| async { unreachable!() }).await, OPEN);

    after(secs(5), ()).await;
    assert_eq!(breaker.state(), HalfOpen);
    repeat(&api, 1, Ok(1)).await;
    repeat(&api, 19, FAILED).await;
    assert_eq!(breaker.state(), Closed, "it counts afresh");
    for state in ["state=Open", "state=HalfOpen", "state=Closed"] {
        events.assert_count(1, &[state, "api"]);
    }
}

#[tokio::test(start_paused = true)]
async fn failures_older_than_the_window_do_not_count() {
    let breaker = BreakerLayer::new().window(secs(2)).min_calls(4).failure_ratio(1.0);
    let api = behind(&breaker);
    repeat(&api, 3, FAILED).await;
    after(secs(2), ()).await;
    repeat(&api, 3, FAILED).await;
    after(ms(1700), ()).await;
    repeat(&api, 1, FAILED).await;
    assert_eq!(breaker.state(), Open);
}

#[tokio::test(start_paused = true)]
async fn failures_in_a_row_open_it_however_thin_the_traffic() {
    let api = behind(&BreakerLayer::new().consecutive(3).per_key());
    for outcome in [FAILED, FAILED, Ok(1), FAILED, FAILED, FAILED] {
        after(secs(3600), ()).await;
        assert_eq!(api.task().key(1).run(|| async { outcome.clone() }).await, outcome);
    }
    assert_eq!(api.task().key(1).run(never).await, OPEN);
}

#[tokio::test(start_paused = true)]
async fn each_failed_probe_doubles_the_pause_up_to_the_most() {
    let (_, api) = half_open().await;
    for pause in [10, 20, 40, 60, 60] {
        repeat(&api, 1, FAILED).await;
        after(secs(pause) - ms(1), ()).await;
        assert_eq!(give(&api, Ok(1)).await, OPEN);
        after(ms(1), ()).await;
    }
    repeat(&api, 1, Ok(1)).await;
    repeat(&api, 1, FAILED).await;
    after(secs(5), ()).await;
    repeat(&api, 1, Ok(1)).await;
}

#[tokio::test(start_paused = true)]
async fn of_a_thousand_calls_at_the_end_of_the_pause_one_probes() {
    let (breaker, api) = half_open().await;
    let outcomes = join_all((0..1000).map(|_| api.submit(|| after(ms(10), Ok(1))))).await;
    assert_eq!(outcomes.iter().filter(|outcome| **outcome == OPEN).count(), 999);
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn after_a_probe_is_dropped_a_later_call_probes() {
    let (breaker, api) = half_open().await;
    assert_eq!(api.run(never).within(ms(10)).await, fault(Fault::TimedOut));
    repeat(&api, 1, Ok(1)).await;
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_never_ends_makes_way_after_the_pause() {
    let (_, api) = half_open().await;
    let stuck = api.submit(never);
    after(ms(4999), ()).await;
    assert_eq!(give(&api, Ok(1)).await, OPEN);
    after(ms(1), ()).await;
    let second = api.submit(|| after(ms(10), Ok(1)));
    drop(stuck);
    assert_eq!(give(&api, Ok(1)).await, OPEN, "the first one's end frees nobody else's place");
    assert_eq!(second.await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn results_from_before_a_change_of_state_change_nothing() {
    let (breaker, events) = (BreakerLayer::new().consecutive(1), Events::capture());
    let api = behind(&breaker);
    let old = [(1, FAILED), (2, Ok(1)), (6, FAILED), (7, Ok(1)), (9, FAILED)]
        .map(|(wait, outcome)| api.submit(move || after(secs(wait), outcome.clone())));
    repeat(&api, 1, FAILED).await;
    after(secs(5), ()).await;
    let probe = api.submit(|| after(secs(3), Ok(1)));
    after(ms(2500), ()).await;
    assert_eq!(breaker.state(), HalfOpen);
    assert_eq!(probe.await, Ok(1));
    join_all(old).await;
    assert_eq!(breaker.state(), Closed);
    events.assert_count(3, &["circuit breaker"]);
}

#[tokio::test(start_paused = true)]
async fn refusals_of_our_layers_and_the_callers_deadline_are_not_failures() {
    let breaker = BreakerLayer::new().consecutive(1);
    let full = Executor::tokio()
        .with_throttle(ThrottleLayer::new(0).queue_limit(0))
        .with_breaker(breaker.clone());
    assert_eq!(full.run(never).await, fault(Fault::Rejected));

    let api = behind(&breaker);
    assert_eq!(deadline::scope(secs(1), api.run(never)).await, fault(Fault::TimedOut));
    let passes_it_on = || after(deadline::remaining().unwrap(), FAILED);
    assert_eq!(deadline::scope(secs(1), api.run(passes_it_on)).await, FAILED);
    assert_eq!(breaker.state(), Closed);

    // The service's own "rejected" is a failure, also when it comes from an executor inside.
    assert_eq!(api.run(|| full.run(never)).await, fault(Fault::Rejected));
    assert_eq!(breaker.state(), Open);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_comes_with_no_time_left_is_not_a_failure() {
    let breaker = BreakerLayer::new().consecutive(1);
    let deadline = DeadlineLayer::new(secs(1)).from_request(|left: &u64| Some(ms(*left)));
    let api = Executor::tokio()
        .bind(|_: u64| never())
        .with_deadline(deadline)
        .with_breaker(breaker.clone());
    assert_eq!(api.run(0).await, fault(Fault::TimedOut));
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn calls_that_a_shutdown_cancels_are_not_failures() {
    let breaker = BreakerLayer::new().consecutive(1);
    let leaving = Executor::tokio().with_cancel_on_shutdown().with_breaker(breaker.clone());
    let call = leaving.submit(never);
    leaving.shutdown().await;
    assert_eq!(call.await, fault(Fault::Cancelled));
    assert_eq!(give(&behind(&breaker), Ok(1)).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn only_picked_errors_and_timeouts_inside_it_are_failures() {
    let breaker =
        BreakerLayer::new().consecutive(1).when(|error: &Oops| Err(error.clone()) != FAILED);
    let api = Executor::tokio().with_timeout(secs(1)).with_breaker(breaker.clone()).into_dyn();
    repeat(&api, 30, FAILED).await;
    assert_eq!(api.run(never).await, fault(Fault::TimedOut));
    assert_eq!(breaker.state(), Open);
}

#[tokio::test(start_paused = true)]
async fn at_max_keys_the_key_that_was_unused_for_longest_goes() {
    let api = behind(&BreakerLayer::new().min_calls(1).per_key().max_keys(2));
    let give = async |key, outcome: Outcome| {
        after(ms(1), ()).await;
        api.task().key(key).run(|| async { outcome.clone() }).await
    };
    assert_eq!([give("dead", FAILED).await, give("gone", FAILED).await], [FAILED; 2]);
    assert_eq!(give("dead", Ok(1)).await, OPEN);
    assert_eq!(give("new", Ok(1)).await, Ok(1));
    assert_eq!(give("dead", Ok(1)).await, OPEN);
    assert_eq!(give("gone", Ok(1)).await, Ok(1));
    repeat(&api, 1, Ok(1)).await;
}

#[tokio::test(start_paused = true)]
async fn a_key_with_a_call_in_flight_does_not_go() {
    let api = behind(&BreakerLayer::new().per_key().max_keys(1));
    let running = api.task().key(1).submit(never);
    assert_eq!(api.task().key(2).run(never).await, fault(Fault::Rejected));
    drop(running);
    assert_eq!(api.task().key(2).run(|| async { Ok(1) }).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_healthy_host_is_served_after_100_000_others_have_failed_once() {
    let api = behind(&BreakerLayer::new().per_key().consecutive(5));
    for host in 0..100_000 {
        assert_eq!(api.task().key(host).run(|| async { FAILED }).await, FAILED);
    }
    after(secs(7 * 86_400), ()).await;
    assert_eq!(api.task().key("healthy").run(|| async { Ok(1) }).await, Ok(1));
}

#[test]
fn settings_without_meaning_panic() {
    let new = BreakerLayer::new;
    assert!(panic_of(|| new().failure_ratio(0.0)).contains("failure_ratio"));
    assert!(panic_of(|| new().failure_ratio(f64::NAN)).contains("got NaN"));
    assert!(panic_of(|| new().min_calls(0)).contains("min_calls"));
    assert!(panic_of(|| new().window(ms(0))).contains("window"));
    assert!(panic_of(|| new().consecutive(0)).contains("consecutive"));
    assert!(panic_of(|| new().pause(ms(0))).contains("pause"));
    assert!(panic_of(|| new().max_keys(0)).contains("max_keys"));
}

#[tokio::test(start_paused = true)]
async fn the_shutdown_of_an_executor_inside_it_is_no_failure() {
    let breaker = BreakerLayer::new().consecutive(1);
    let inner =
        Executor::tokio().with_cancel_on_shutdown().with_retry(taskwright::Backoff::default());
    let outer = Executor::from_service(inner.clone()).with_breaker(breaker.clone());
    let backing_off = outer.submit(|| async { FAILED });
    settle().await;
    inner.shutdown().await;
    assert_eq!(backing_off.await, fault(Fault::Cancelled));
    assert_eq!(outer.run(never).await, fault(Fault::Closed));
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn a_handlers_failure_counts_though_a_call_that_it_made_was_refused() {
    let full = || ThrottleLayer::new(0).queue_limit(0);
    let (side, inline) =
        (Executor::tokio().with_throttle(full()), Executor::sync().with_throttle(full()));
    let handler = |()| async {
        assert_eq!(side.run(never).await, fault(Fault::Rejected));
        assert_eq!(inline.submit(|| Outcome::Ok(1)).await, fault(Fault::Rejected));
        FAILED
    };
    let breaker = BreakerLayer::new().consecutive(1);
    let executor = Executor::from_service(tower::service_fn(handler)).with_breaker(breaker.clone());
    assert_eq!((executor.run(()).await, breaker.state()), (FAILED, Open));
}

#[tokio::test(start_paused = true)]
async fn a_deadline_inside_it_is_a_failure_only_if_the_work_had_the_layers_whole_time() {
    let breaker = BreakerLayer::new().consecutive(1);
    let executor = Executor::tokio()
        .bind(|_: u64| never())
        .with_deadline(DeadlineLayer::new(secs(5)).from_request(|asked: &u64| Some(secs(*asked))))
        .with_breaker(breaker.clone());
    assert_eq!((executor.run(1).await, breaker.state()), (fault(Fault::TimedOut), Closed));
    let polled_late = executor.run(9);
    after(secs(5), ()).await;
    assert_eq!((polled_late.await, breaker.state()), (fault(Fault::TimedOut), Closed));
    assert_eq!((executor.run(9).await, breaker.state()), (fault(Fault::TimedOut), Open));
}

#[tokio::test(start_paused = true)]
async fn for_key_gives_the_state_of_one_key() {
    let breaker = BreakerLayer::new().consecutive(1).per_key();
    let (dead, well) = (breaker.for_key("dead"), breaker.for_key("well"));
    assert_eq!(behind(&breaker).task().key("dead").run(|| async { FAILED }).await, FAILED);
    assert_eq!([dead.state(), well.state(), breaker.state()], [Open, Closed, Closed]);
    after(secs(5), ()).await;
    assert_eq!(dead.state(), HalfOpen);
    assert!(panic_of(|| BreakerLayer::new().for_key(1)).contains("was given per_key"));
}

#[tokio::test(start_paused = true)]
async fn under_min_outage_it_opens_only_once_nothing_has_succeeded_for_that_long() {
    let breaker = BreakerLayer::new().min_calls(5).min_outage(secs(10));
    let api = behind(&breaker);
    let fail_for = async |seconds| {
        for _ in 0..seconds {
            repeat(&api, 100, FAILED).await;
            after(secs(1), ()).await;
        }
    };
    fail_for(10).await;
    repeat(&api, 1, Ok(1)).await;
    fail_for(10).await;
    assert_eq!(breaker.state(), Closed, "the success began the count anew");
    repeat(&api, 1, FAILED).await;
    assert_eq!(breaker.state(), Open);
}

#[tokio::test(start_paused = true)]
async fn under_min_outage_a_slow_success_closes_it() {
    let breaker = BreakerLayer::new().consecutive(1).min_outage(secs(1));
    let api = behind(&breaker);
    let slow = api.run(|| after(secs(2), Ok(1)));
    repeat(&api, 1, FAILED).await;
    after(secs(1), ()).await;
    repeat(&api, 1, FAILED).await;
    assert_eq!(breaker.state(), Open);
    assert_eq!((slow.await, breaker.state()), (Ok(1), Closed));
}

#[tokio::test(start_paused = true)]
async fn a_quiet_time_between_two_failures_is_no_outage() {
    let breaker = BreakerLayer::new().min_calls(5).min_outage(secs(10));
    let api = behind(&breaker);
    repeat(&api, 20, FAILED).await;
    after(secs(60), ()).await;
    repeat(&api, 20, FAILED).await;
    assert_eq!(breaker.state(), Closed);
}

#[tokio::test(start_paused = true)]
async fn a_forced_state_holds_until_it_is_reset() {
    let breaker = BreakerLayer::new().consecutive(2);
    let api = behind(&breaker);
    breaker.force_open();
    after(secs(3600), ()).await;
    assert_eq!((give(&api, Ok(1)).await, breaker.state()), (OPEN, Open));

    breaker.force_closed();
    repeat(&api, 100, FAILED).await;
    assert_eq!(breaker.state(), Closed);

    breaker.reset();
    repeat(&api, 2, FAILED).await;
    assert_eq!(breaker.state(), Open);
    breaker.reset();
    repeat(&api, 1, FAILED).await;
    assert_eq!(breaker.state(), Closed, "the earlier failures are forgotten");
}

#[tokio::test(start_paused = true)]
async fn a_call_from_before_a_reset_does_not_count() {
    let breaker = BreakerLayer::new().consecutive(1);
    let api = behind(&breaker);
    let slow = api.run(|| after(secs(1), FAILED));
    breaker.reset();
    assert_eq!((slow.await, breaker.state()), (FAILED, Closed));
}

#[tokio::test(start_paused = true)]
async fn what_is_forced_on_a_key_overrides_the_layer_and_survives_a_full_table() {
    let breaker = BreakerLayer::new().per_key().max_keys(2);
    let api = behind(&breaker);
    let call = async |key: u32| api.task().key(key).run(|| async { Ok(key) }).await;

    breaker.for_key(0).force_open();
    for key in 1..10 {
        after(secs(1), ()).await;
        assert_eq!(call(key).await, Ok(key));
    }
    assert_eq!(call(0).await, OPEN);

    breaker.force_open();
    breaker.for_key(1).force_closed();
    assert_eq!((call(1).await, call(20).await), (Ok(1), OPEN));
    assert_eq!(breaker.for_key(21).state(), Open);
    breaker.for_key(1).reset();
    assert_eq!(call(1).await, OPEN);

    breaker.reset();
    assert_eq!((call(0).await, call(1).await), (Ok(0), Ok(1)));
}
