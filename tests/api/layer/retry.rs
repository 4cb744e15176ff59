use std::time::Duration;

use proptest::prelude::*;
use taskwright::{Backoff, Executor, Fault, Promise, RetryBudget, RetryPolicy};
use tokio::time::Instant;

use crate::support::*;

const FAILED: Outcome = Err(Oops::Task(0));

/// The result of a task that always fails with its attempt's number, and the second of each attempt.
async fn always_failing(
    policy: impl RetryPolicy<u32, Oops> + Send + Sync + 'static,
) -> (Outcome, Vec<u64>) {
    let (began, attempts) = (Instant::now(), Log::new());
    let log = attempts.clone();
    let handle = Executor::sync().with_retry(policy).submit(move || {
        log.push(began.elapsed().as_secs());
        Err(Oops::Task(log.get().len() as u32))
    });
    (handle.await, attempts.get())
}

#[tokio::test(start_paused = true)]
async fn the_default_makes_attempts_at_0_1_and_3_seconds_and_returns_the_third_error() {
    assert_eq!(always_failing(Backoff::default()).await, (Err(Oops::Task(3)), vec![0, 1, 3]));
}

#[tokio::test(start_paused = true)]
async fn waits_double_up_to_the_cap() {
    let (_, seconds) = always_failing(Backoff::default().max_attempts(10)).await;
    let waits: Vec<_> = seconds.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(waits, [1, 2, 4, 8, 16, 32, 64, 120, 120]);
}

#[tokio::test(start_paused = true)]
async fn when_picks_the_errors_to_retry() {
    let policy = Backoff::default().max_attempts(9).when(|error: &Oops| *error != Oops::Task(2));
    assert_eq!(always_failing(policy).await, (Err(Oops::Task(2)), vec![0, 1]));
}

#[test]
fn extreme_waits_saturate_and_jitter_applies_at_the_cap() {
    let endless = Backoff::default().max_attempts(u32::MAX);
    let wait = |policy: &Backoff, attempt| policy.retry_after(attempt, &FAILED).unwrap();
    assert_eq!(wait(&endless, 2000), secs(120));
    assert_eq!(wait(&endless.clone().sleep(Duration::MAX), 2000), secs(120));
    assert_eq!(wait(&endless.clone().sleep(Duration::ZERO), 2000), Duration::ZERO);
    assert_eq!(wait(&endless.clone().max_sleep(Duration::MAX), 2000), Duration::MAX);
    let jittered = endless.jitter(0.5);
    let waits = [(); 20].map(|()| wait(&jittered, 2000));
    assert!(waits.iter().all(|wait| (secs(60)..=secs(120)).contains(wait)));
    assert!(waits.iter().any(|wait| *wait != waits[0]));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_wait_is_above_the_cap_or_wraps_to_zero(
        sleep in 1..u64::MAX, cap in 1..u64::MAX, exponent in 1.0..1e9, jitter in 0.0..0.9, attempt in 1..u32::MAX,
    ) {
        let policy = Backoff::default().max_attempts(u32::MAX).sleep(secs(sleep)).max_sleep(secs(cap));
        let wait = policy.exponent(exponent).jitter(jitter).retry_after(attempt, &FAILED).unwrap();
        prop_assert!(wait <= secs(cap) && wait >= secs(sleep.min(cap)) / 11);
    }
}

#[tokio::test(start_paused = true)]
async fn the_policy_sees_a_timeout_a_panic_and_a_success() {
    let (seen, attempts) = (Log::new(), Count::default());
    let log = seen.clone();
    let policy = move |attempt: u32, outcome: &Outcome| {
        log.push((attempt, outcome.clone()));
        (*outcome != Ok(4)).then_some(secs(1))
    };
    let handle =
        Executor::tokio().with_timeout(secs(1)).with_retry(policy).submit(async move || {
            match attempts.hit() {
                1 => never().await,
                2 => panic!("second"),
                attempt => Ok(attempt as u32),
            }
        });
    assert_eq!(handle.await, Ok(4));
    assert_eq!(
        seen.get(),
        [(1, fault(Fault::TimedOut)), (2, panicked("second")), (3, Ok(3)), (4, Ok(4))]
    );
}

#[tokio::test(start_paused = true)]
async fn a_policy_that_panics_is_logged_and_the_outcome_stands() {
    let events = Events::capture();
    let outcome = always_failing(|_: u32, _: &Outcome| panic!("in the policy")).await;
    assert_eq!(outcome, (Err(Oops::Task(1)), vec![0]));
    events.assert_count(1, &["ERROR", "retry policy", "in the policy"]);
}

#[tokio::test]
async fn retries_without_delay_yield_to_the_runtime() {
    let for_ever = |_: u32, _: &Outcome| Some(Duration::ZERO);
    let executor = Executor::sync().with_retry(for_ever).with_timeout(ms(10));
    assert_eq!(executor.submit(|| FAILED).await, fault(Fault::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn the_order_decides_whether_a_slot_is_held_through_back_off() {
    let held = Executor::sync().with_retry(Backoff::default()).with_throttle(1);
    let (_failing, next) = (held.submit(|| FAILED), held.submit(|| Outcome::Ok(1)));
    assert_eq!(timed(next).await, (Ok(1), secs(3)));
    let freed = Executor::sync().with_throttle(1).with_retry(Backoff::default());
    let (_failing, next) = (freed.submit(|| FAILED), freed.submit(|| Outcome::Ok(1)));
    assert_eq!(timed(next).await, (Ok(1), secs(0)));
}

#[tokio::test(start_paused = true)]
async fn clones_share_a_budget_of_a_ratio_plus_a_floor() {
    let policy = Backoff::default().max_attempts(2).sleep(ms(1)).budget(RetryBudget::new(0.29, 5));
    let retries_of = async |calls: usize| {
        let attempts = Count::default();
        let call = |_| {
            let attempts = attempts.clone();
            let executor = Executor::sync().with_retry(policy.clone());
            executor.submit(move || FAILED.inspect_err(|_| _ = attempts.hit())).handle(|_| 0)
        };
        Promise::join((0..calls).map(call)).await.unwrap();
        attempts.get() - calls
    };
    assert_eq!(retries_of(100).await, 29 + 5);
    assert_eq!(retries_of(1).await, 0);
    after(secs(1), ()).await;
    assert_eq!(retries_of(5).await, 5, "the floor is there in every second");

    (0..1000).for_each(|_| assert_eq!(policy.retry_after(1, &Outcome::Ok(1)), None));
    after(secs(11), ()).await;
    assert_eq!(retries_of(100).await, 29 + 5, "calls of long ago earn nothing");
}

#[tokio::test(start_paused = true)]
async fn a_policy_can_be_chosen_at_run_time() {
    let policy: std::sync::Arc<dyn RetryPolicy<u32, Oops> + Send + Sync> =
        std::sync::Arc::new(Backoff::default().max_attempts(2));
    assert_eq!(always_failing(policy).await, (Err(Oops::Task(2)), vec![0, 1]));
}

/// Takes the error's code as the seconds to wait, unless it is 0.
fn named_wait(error: &Oops) -> Option<std::time::Duration> {
    match error {
        Oops::Task(seconds @ 1..) => Some(secs(u64::from(*seconds))),
        _ => None,
    }
}

#[tokio::test(start_paused = true)]
async fn the_errors_own_wait_replaces_the_schedules_up_to_max_sleep() {
    let (seen, attempts) = (Log::new(), Count::default());
    let policy = Backoff::default()
        .on_retry(|attempt, error: &Oops, wait| seen.push((attempt, error.clone(), wait)))
        .delay_from(named_wait)
        .forever()
        .max_sleep(secs(10))
        .when(|_: &Oops| true);
    let fails = || async { Outcome::<u32>::Err(Oops::Task([7, 0, 10, 11][attempts.hit() - 1])) };
    let executor = Executor::tokio().with_retry(policy);
    assert_eq!(timed(executor.run(fails)).await, (Err(Oops::Task(11)), secs(19)));
    let retries = [(1, 7, 7), (2, 0, 2), (3, 10, 10)]
        .map(|(attempt, code, wait)| (attempt, Oops::Task(code), secs(wait)));
    assert_eq!(seen.get(), retries);
}

#[test]
fn jitter_never_shortens_the_errors_own_wait_and_forever_has_no_last_attempt() {
    use taskwright::RetryPolicy;
    let policy = Backoff::default().jitter(1.0).forever().delay_from(named_wait);
    for attempt in [1, 2, 1000, u32::MAX] {
        assert_eq!(policy.retry_after(attempt, &Outcome::<()>::Err(Oops::Task(3))), Some(secs(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_is_not_made_is_neither_shown_nor_paid_for() {
    let shown = Count::default();
    let policy = Backoff::default()
        .budget(taskwright::RetryBudget::new(0.0, 1))
        .sleep(ms(100))
        .on_retry(|_, _: &Oops, _| assert_eq!(shown.hit(), 0, "a broken observer"));
    let (executor, attempts) = (Executor::tokio().with_retry(policy), Count::default());
    let fails = || async { Outcome::<u32>::Err(Oops::Task(attempts.hit() as u32)) };
    assert_eq!(executor.task().once().run(fails).await, Err(Oops::Task(1)));
    assert_eq!(executor.clone().with_deadline(ms(100)).run(fails).await, Err(Oops::Task(2)));
    assert_eq!(shown.get(), 0);
    assert_eq!((executor.run(fails).await, shown.get()), (Err(Oops::Task(4)), 1));
}

#[tokio::test(start_paused = true)]
async fn a_named_wait_of_zero_leaves_the_wait_to_the_schedule() {
    let (policy, attempts) = (Backoff::default().forever(), Count::default());
    let policy = policy.delay_from(|_: &Oops| Some(Duration::ZERO));
    let executor = Executor::tokio().with_retry(policy).with_deadline(secs(5));
    let fails = || after(ms(2), Outcome::<u32>::Err(Oops::Task(attempts.hit() as u32)));
    assert_eq!(executor.run(fails).await, Err(Oops::Task(3)));
}
