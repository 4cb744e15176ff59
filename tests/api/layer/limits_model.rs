//! The bounds of a rate limit inside a throttle, under random calls, drops, stalls and changes.

use std::{pin::Pin, time::Duration};

use proptest::{prelude::*, test_runner::RngSeed};
use taskwright::{
    Executor, Promise,
    layer::{RateLimitLayer, ThrottleLayer},
};
use tokio::time::Instant;

use crate::support::*;

const KEYS: usize = 3;
const PER_KEY: usize = 2;
const HIGHEST_LIMIT: usize = 5;

#[derive(Clone, Debug)]
enum Step {
    /// The last key stands for none. A call that is not polled waits for the end.
    Call {
        key: usize,
        priority: i32,
        millis: u64,
        is_polled: bool,
    },
    Drop(usize),
    Sleep(u64),
    Stall(u64),
    SetRate(u32),
    Pause(u64),
    SetLimit(usize),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        24 => (0..=KEYS, -1..2, 0..300_u64, prop::bool::weighted(0.9))
            .prop_map(|(key, priority, millis, is_polled)| Step::Call { key, priority, millis, is_polled }),
        4 => (0..99_usize).prop_map(Step::Drop),
        6 => (0..200_u64).prop_map(Step::Sleep),
        2 => (0..3000_u64).prop_map(Step::Stall),
        2 => (1..400_u32).prop_map(Step::SetRate),
        1 => (0..500_u64).prop_map(Step::Pause),
        2 => (0..=HIGHEST_LIMIT).prop_map(Step::SetLimit),
    ]
}

/// The tokens that the rates, each from its instant on, give from `start` to `end`.
fn tokens(rates: &[(Instant, u32)], start: Instant, end: Instant) -> f64 {
    let ends = rates.iter().skip(1).map(|(at, _)| *at).chain([end]);
    let during = |((from, rate), until): (&(Instant, u32), Instant)| {
        (until.min(end) - start.max(*from)).as_secs_f64() * f64::from(*rate)
    };
    rates.iter().zip(ends).map(during).sum()
}

async fn check(burst: u32, steps: Vec<Step>) {
    let rate = RateLimitLayer::new(10, secs(1)).burst(burst).per_key();
    let throttle = ThrottleLayer::new(HIGHEST_LIMIT).per_key(PER_KEY);
    let (starts, total, peaks) =
        (Log::new(), Peak::default(), [(); KEYS + 1].map(|()| Peak::default()));
    let (started, inside) = (starts.clone(), (total.clone(), peaks.clone()));
    // A tower service starts at its call, as the layers admit it, even if nobody polls.
    let work = tower::service_fn(move |(key, millis): (usize, u64)| {
        started.push((key, Instant::now()));
        let guards = (inside.0.enter(), inside.1[key].enter());
        after(ms(millis), Outcome::Ok(1)).ensure(|| drop(guards))
    });
    let executor =
        Executor::from_service(work).with_rate_limit(rate.clone()).with_throttle(throttle.clone());

    let (mut rates, mut pauses) = (vec![(Instant::now(), 10)], Vec::new());
    let mut calls: Vec<Pin<Box<dyn Future<Output = Outcome>>>> = Vec::new();
    for step in steps {
        match step {
            Step::Call { key, priority, millis, is_polled } => {
                let task = executor.task().priority(priority);
                let task = if key < KEYS { task.key(key) } else { task };
                calls.push(match is_polled {
                    true => Box::pin(task.submit((key, millis))),
                    false => Box::pin(task.run((key, millis))),
                });
            }
            Step::Drop(index) if !calls.is_empty() => drop(calls.remove(index % calls.len())),
            Step::Drop(_) => {}
            Step::Sleep(millis) => after(ms(millis), ()).await,
            Step::Stall(millis) => tokio::time::advance(ms(millis)).await,
            Step::SetRate(calls) => {
                rate.set_rate(calls, secs(1));
                rates.push((Instant::now(), calls));
            }
            Step::Pause(millis) => {
                rate.pause(ms(millis));
                pauses.push((starts.get().len(), Instant::now() + ms(millis)));
            }
            Step::SetLimit(limit) => throttle.set_limit(limit),
        }
    }
    throttle.set_limit(HIGHEST_LIMIT);
    assert_eq!(Promise::join(calls).within(secs(3600)).await, Ok(()), "a call is stuck");

    assert!(total.get() <= HIGHEST_LIMIT && peaks[..KEYS].iter().all(|peak| peak.get() <= PER_KEY));
    let starts = starts.get();
    for (earlier_starts, until) in pauses {
        assert!(starts[earlier_starts..].iter().all(|(_, at)| *at >= until), "a start in a pause");
    }
    let fastest = rates.iter().map(|(_, rate)| *rate).max().unwrap();
    let forgiven = Duration::from_millis(2).as_secs_f64() * f64::from(fastest);
    for key in 0..=KEYS {
        let own = Vec::from_iter(starts.iter().filter(|start| start.0 == key).map(|start| start.1));
        for (first, start) in own.iter().enumerate() {
            for (count, end) in (1_u32..).zip(&own[first..]) {
                let allowed = f64::from(burst) + tokens(&rates, *start, *end) + forgiven;
                assert!(f64::from(count) <= allowed + 1e-6, "{count} calls where {allowed} may be");
            }
        }
    }
}

/// Each caller makes runs of calls, one after another, with a sleep or a stall between runs.
async fn check_loops(calls: u32, burst: u32, callers: Vec<Vec<(u32, u64, bool)>>) {
    let rate = RateLimitLayer::new(calls, secs(1)).burst(burst).per_key();
    let (executor, starts) = (Executor::tokio().with_rate_limit(rate), Log::new());
    let start = || {
        starts.push(Instant::now());
        std::future::ready(Outcome::Ok(()))
    };
    let caller = async |runs: Vec<(u32, u64, bool)>| {
        for (length, micros, is_stall) in runs {
            for _ in 0..length {
                executor.task().key(1).run(start).await?;
            }
            let gap = Duration::from_micros(micros);
            if is_stall { stall(gap) } else { after(gap, ()).await }
        }
        Outcome::Ok(())
    };
    Promise::join(callers.into_iter().map(caller)).await.unwrap();

    let (starts, interval) = (starts.get(), secs(1) / calls);
    for (first, start) in starts.iter().enumerate() {
        for (beyond_burst, end) in (1..).zip(starts.iter().skip(first + burst as usize)) {
            assert!(interval * beyond_burst <= *end - *start + ms(2), "too many from call {first}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_rate_and_every_keys_limit_hold(burst in 1..4_u32, steps in prop::collection::vec(step(), 0..120)) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(check(burst, steps));
    }

    #[test]
    fn callers_in_loops_keep_within_a_high_rate(
        calls in 200..20_000_u32,
        burst in 1..4_u32,
        callers in prop::collection::vec(prop::collection::vec((0..30_u32, 0..4000_u64, any::<bool>()), 0..8), 1..4),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(check_loops(calls, burst, callers));
    }
}
