//! One verdict for every layer. Here an outcome holds the verdict that it is to get.

use std::time::Duration;

use futures::future::join_all;
use taskwright::{
    Backoff, Executor, Fault, RetryBudget,
    Verdict::{self, Answered, Failed, NotSent, Throttled},
    executor::TokioBase,
    layer::{
        AdaptiveLayer, BreakerLayer, BreakerState, Classify, HedgeLayer, RateLimitLayer,
        ThrottleLayer,
    },
};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Clone, Debug, PartialEq)]
enum Wrong {
    Is(Verdict),
    Fault(Fault),
}

impl From<Fault> for Wrong {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

type Judged = Result<Verdict, Wrong>;
type Classifier = fn(&Judged) -> Verdict;

const YEAR: Duration = secs(365 * 24 * 3600);

fn verdict_of(outcome: &Judged) -> Verdict {
    match outcome {
        Ok(verdict) | Err(Wrong::Is(verdict)) => *verdict,
        Err(Wrong::Fault(fault)) => panic!("asked about {fault}"),
    }
}

fn classified() -> Executor<Classify<TokioBase, Classifier>> {
    Executor::tokio().with_classifier(verdict_of as _)
}

fn both(verdict: Verdict) -> [Judged; 2] {
    [Ok(verdict), Err(Wrong::Is(verdict))]
}

/// A task whose every attempt gives `outcome`.
fn always(outcome: &Judged, attempts: &Count) -> impl Fn() -> std::future::Ready<Judged> + Clone {
    || (attempts.hit(), std::future::ready(outcome.clone())).1
}

fn hedge() -> HedgeLayer {
    HedgeLayer::after(secs(1)).budget(RetryBudget::new(1.0, 0))
}

#[tokio::test(start_paused = true)]
async fn backoff_retries_by_the_verdict_and_the_caller_gets_the_last_outcome() {
    let api = classified().with_retry(Backoff::default());
    let rows = [(Answered, 1, 1), (Failed(None), 3, 1), (NotSent, 3, 3), (Throttled(None), 3, 3)];
    for (verdict, plain, under_once) in rows {
        for outcome in both(verdict) {
            let (attempts, once) = (Count::default(), Count::default());
            assert_eq!(api.run(always(&outcome, &attempts)).await, outcome);
            assert_eq!(api.task().once().run(always(&outcome, &once)).await, outcome);
            assert_eq!((attempts.get(), once.get()), (plain, under_once), "{outcome:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_under_once_stops_at_the_first_attempt_that_may_have_arrived() {
    let (api, attempts) = (classified().with_retry(Backoff::default().forever()), Count::default());
    let attempt = || async { Ok([NotSent, Throttled(None), Failed(None)][attempts.hit() - 1]) };
    assert_eq!(api.task().once().run(attempt).await, Ok(Failed(None)));
}

#[tokio::test(start_paused = true)]
async fn when_has_the_last_word_on_errors_and_none_on_values() {
    let rows = [
        (true, Err(Wrong::Is(Answered)), 3),
        (false, Err(Wrong::Is(NotSent)), 1),
        (false, Ok(NotSent), 3),
    ];
    for (picks, outcome, expected) in rows {
        let breaker = BreakerLayer::new().consecutive(3).when(move |_: &Wrong| picks);
        let api = classified()
            .with_breaker(breaker.clone())
            .with_retry(Backoff::default().when(move |_: &Wrong| picks));
        let attempts = Count::default();
        _ = api.run(always(&outcome, &attempts)).await;
        assert_eq!(attempts.get(), expected);
        assert_eq!(breaker.state() == BreakerState::Open, expected == 3);
    }
}

#[tokio::test(start_paused = true)]
async fn retry_waits_for_the_longer_of_the_named_wait_and_its_own_unless_that_is_too_long() {
    let backoff = Backoff::default().max_attempts(2).max_sleep(secs(10));
    for (backoff, named, took) in [
        (backoff.clone(), secs(0), secs(1)),
        (backoff.clone(), ms(10), secs(1)),
        (backoff.clone(), secs(10), secs(10)),
        (backoff.clone(), secs(11), secs(0)),
        (backoff.clone(), Duration::MAX, secs(0)),
        (backoff.clone().max_retry_after(secs(60)), secs(60), secs(60)),
        (backoff.max_retry_after(secs(5)), secs(6), secs(0)),
    ] {
        let api = classified().with_retry(backoff);
        for verdict in [Failed(Some(named)), Throttled(Some(named))] {
            assert_eq!(timed(api.run(|| async { Ok(verdict) })).await, (Ok(verdict), took));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn max_retry_after_bounds_delay_from_too() {
    for (named, took) in [(secs(300), secs(300)), (secs(301), secs(0))] {
        let backoff = Backoff::default().max_attempts(2).max_retry_after(secs(300));
        let api = Executor::tokio().with_retry(backoff.delay_from(move |_: &Oops| Some(named)));
        assert_eq!(timed(api.run(|| async { Outcome::<u32>::Err(Oops::Task(1)) })).await.1, took);
    }
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_calls_that_were_told_the_same_wait_and_makes_none_early() {
    fastrand::seed(1);
    let api = classified().with_retry(Backoff::default().max_attempts(2).jitter(0.5));
    let call = |_| timed(api.run(|| async { Ok(Throttled(Some(secs(10)))) }));
    let mut each_second = [0; 5];
    for (_, took) in join_all((0..200).map(call)).await {
        assert!((secs(10)..=secs(15)).contains(&took), "{took:?}");
        each_second[(took.as_secs() as usize - 10).min(4)] += 1;
    }
    assert!(each_second.iter().all(|calls| (20..60).contains(calls)), "{each_second:?}");
}

#[tokio::test(start_paused = true)]
async fn a_breaker_counts_failures_and_takes_throttling_for_neither_kind() {
    for (between, is_open) in [(Answered, false), (Throttled(None), true)] {
        for outcome in both(between) {
            let breaker = BreakerLayer::new().consecutive(2);
            let api = classified().with_breaker(breaker.clone());
            for outcome in [Ok(Failed(None)), outcome.clone(), outcome] {
                _ = api.run(|| async { outcome }).await;
                assert_eq!(breaker.state(), BreakerState::Closed);
            }
            _ = api.run(|| async { Ok(NotSent) }).await;
            assert_eq!(breaker.state() == BreakerState::Open, is_open);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limit_falls_under_every_verdict_but_answered() {
    for verdict in [Answered, Failed(None), NotSent, Throttled(None)] {
        for outcome in both(verdict) {
            let adaptive = AdaptiveLayer::new(1..=20);
            let api = classified().with_adaptive_limit(adaptive.clone());
            join_all((0..200).map(|_| api.run(|| after(ms(10), outcome.clone())))).await;
            assert_eq!(adaptive.limit() < 10, verdict != Answered, "{outcome:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hedge_takes_the_first_answer_and_waits_after_a_failure() {
    let wrong = |verdict| Err(Wrong::Is(verdict));
    let api = classified().with_hedge(hedge());
    for (plan, winner, took) in [
        ([(2, Ok(Failed(None))), (5, Ok(Answered))], 1, 6),
        ([(9, Ok(Answered)), (1, Ok(Throttled(None)))], 0, 9),
        ([(2, wrong(Answered)), (5, Ok(Answered))], 0, 2),
        ([(9, Ok(Answered)), (1, wrong(Answered))], 1, 2),
        ([(2, wrong(NotSent)), (5, Ok(Failed(None)))], 0, 6),
        ([(2, Ok(NotSent)), (5, Ok(Failed(None)))], 1, 6),
        ([(9, Ok(NotSent)), (1, Ok(Failed(None)))], 0, 9),
    ] {
        let attempts = Count::default();
        let attempt = || {
            let (wait, outcome) = plan[attempts.hit() - 1].clone();
            after(secs(wait), outcome)
        };
        assert_eq!(timed(api.run(attempt)).await, (plan[winner].1.clone(), secs(took)), "{plan:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_verdict_of_a_second_attempt_reaches_the_layers_outside_with_its_outcome() {
    let (api, attempts) =
        (classified().with_hedge(hedge()).with_retry(Backoff::default()), Count::default());
    let attempt = || after(secs([9, 1][attempts.hit() - 1]), Err(Wrong::Is(Answered)));
    assert_eq!(timed(api.run(attempt)).await, (Err(Wrong::Is(Answered)), secs(2)));
}

#[tokio::test(start_paused = true)]
async fn of_two_attempts_that_end_together_only_the_one_that_stands_keeps_its_slot() {
    let (throttle, attempts) = (ThrottleLayer::new(2), Count::default());
    let api = classified().with_throttle(throttle.clone()).with_hedge(hedge());
    let end = Instant::now() + secs(2);
    let attempt = || async {
        let verdict = [Failed(None), Answered][attempts.hit() - 1];
        tokio::time::sleep_until(end).await;
        Ok(verdict)
    };
    let (value, _permit) = api.task().run_holding(attempt).await.unwrap();
    assert_eq!((value, throttle.snapshot().running()), (Answered, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_throttle_of_one_does_not_deadlock_on_a_failure_that_it_holds() {
    let api = classified().with_throttle(1).with_hedge(hedge()).with_retry(Backoff::default());
    let attempts = Count::default();
    let attempt = || after(secs(2), Ok(if attempts.hit() < 4 { Failed(None) } else { Answered }));
    assert_eq!(api.task().run_holding(attempt).await.unwrap().0, Answered);
}

#[tokio::test(start_paused = true)]
async fn throttling_pauses_the_calls_key_for_the_named_time_up_to_two_minutes() {
    for (verdict, pause) in [
        (Throttled(Some(secs(30))), secs(30)),
        (Throttled(Some(YEAR)), secs(120)),
        (Throttled(None), secs(0)),
        (Failed(Some(secs(30))), secs(0)),
    ] {
        for key in [Some("busy"), None] {
            let rate = RateLimitLayer::new(10, secs(1)).burst(10).per_key();
            let api = classified().with_rate_limit(rate);
            let task = || key.map_or(api.task(), |key| api.task().key(key));
            task().run(|| async { Ok(verdict) }).await.unwrap();
            assert_eq!(
                timed(api.task().key("idle").run(|| async { Ok(Answered) })).await.1,
                secs(0)
            );
            assert_eq!(timed(task().run(|| async { Ok(Answered) })).await.1, pause);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn throttling_holds_back_the_calls_that_wait_and_all_keys_that_share_the_rate() {
    let api = classified().with_rate_limit(RateLimitLayer::new(1, secs(2)));
    let _first = api.task().key(1).submit(|| after(secs(1), Ok(Throttled(Some(secs(30))))));
    assert_eq!(timed(api.task().key(2).run(|| async { Ok(Answered) })).await.1, secs(31));
}

#[tokio::test(start_paused = true)]
async fn a_call_inside_the_work_and_the_call_around_it_do_not_see_each_others_verdict() {
    let (inner, attempts) = (classified(), Count::default());
    let outer = Executor::tokio().with_retry(Backoff::default());
    outer.run(|| inner.run(always(&Ok(NotSent), &attempts))).await.unwrap();
    assert_eq!(attempts.get(), 1);

    let breaker = BreakerLayer::new().consecutive(1);
    let inner = Executor::tokio().with_breaker(breaker.clone());
    let outer = classified().with_retry(Backoff::default());
    outer.run(|| inner.run(always(&Ok(NotSent), &attempts))).await.unwrap();
    assert_eq!((attempts.get(), breaker.state()), (4, BreakerState::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_verdict_passes_a_map_and_ends_where_the_outcome_becomes_another() {
    let (retry, counts) = (Backoff::default, [(); 4].map(|()| Count::default()));
    let mapped = classified().with_map(|_: Verdict| 7).with_retry(retry());
    _ = mapped.run(always(&Ok(NotSent), &counts[0])).await;
    let failed = classified().with_try_map(|v| Judged::Err(Wrong::Is(v))).with_retry(retry());
    _ = failed.run(always(&Ok(Answered), &counts[1])).await;
    let handled = classified().with_handle(|_: Wrong| Answered).with_retry(retry());
    _ = handled.run(always(&Err(Wrong::Is(NotSent)), &counts[2])).await;
    let continued =
        classified().with_flat_map(|v| async move { Judged::Ok(v) }).with_retry(retry());
    _ = continued.run(always(&Ok(NotSent), &counts[3])).await;
    assert_eq!(counts.map(|count| count.get()), [3, 3, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_classifier_is_not_asked_about_a_refusal_and_a_timeout_is_judged_as_an_error() {
    let full = Executor::tokio().with_throttle(ThrottleLayer::new(0).queue_limit(0));
    let outcome = full.with_classifier(verdict_of).run(|| async { Ok(Answered) }).await;
    assert_eq!(outcome, Err(Fault::Rejected.into()));

    let (api, attempts) =
        (classified().with_timeout(secs(1)).with_retry(Backoff::default()), Count::default());
    let attempt = || async {
        sleep(secs(if attempts.hit() == 1 { 0 } else { 9 })).await;
        Ok(NotSent)
    };
    assert_eq!(api.task().once().run(attempt).await, Err(Fault::TimedOut.into()));
    assert_eq!(attempts.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_dyn_executor_takes_a_classifier_for_each_call() {
    let (api, attempts) =
        (Executor::tokio().with_retry(Backoff::default()).into_dyn(), Count::default());
    let task = || api.task().classify(verdict_of);
    assert_eq!(task().once().run(always(&Ok(NotSent), &attempts)).await, Ok(NotSent));
    assert!(task().run(always(&Err(Wrong::Is(Answered)), &attempts)).await.is_err());
    assert_eq!(api.run(always(&Ok(NotSent), &attempts)).await, Ok(NotSent));
    assert_eq!(attempts.get(), 3 + 1 + 1);
    assert_eq!(timed(task().submit(|| async { Ok(NotSent) })).await, (Ok(NotSent), secs(3)));

    let (outer, inner) = (api.clone(), Executor::tokio().into_dyn());
    let inside = || inner.task().classify(verdict_of).run(|| async { Ok(NotSent) });
    assert_eq!(timed(outer.run(inside)).await, (Ok(NotSent), secs(0)));
}

#[tokio::test(start_paused = true)]
async fn a_dyn_executor_drops_a_failed_value_as_the_back_off_begins() {
    let (api, dropped) =
        (Executor::tokio().with_retry(Backoff::default()).into_dyn(), Count::default());
    let attempt = || async { Outcome::Ok(dropped.on_drop()) };
    let mut call = Box::pin(api.task().classify(|_| Failed(None)).run(attempt));
    assert!(poll_once(&mut call).is_pending());
    assert_eq!(dropped.get(), 1);
    let _last = call.await.unwrap();
    assert_eq!(dropped.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn jitter_on_a_named_wait_never_costs_a_retry_that_fits_the_deadline() {
    let backoff = Backoff::default().jitter(0.5).max_retry_after(Duration::MAX);
    let (api, attempts) =
        (classified().with_retry(backoff).with_deadline(secs(10)), Count::default());
    let outcome = Ok(Throttled(Some(secs(8))));
    join_all((0..200).map(|_| api.run(always(&outcome, &attempts)))).await;
    assert_eq!(attempts.get(), 400);
}
