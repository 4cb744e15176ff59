//! The bounds of three joined rate limits, under random costs, settling, drops and stalls, while
//! other calls use each alone.

use std::pin::Pin;

use proptest::{prelude::*, test_runner::RngSeed};
use taskwright::{Executor, Promise, layer::RateLimitLayer};
use tokio::time::Instant;

use crate::support::*;

const KEYS: usize = 3;
/// Tokens a second, whether it is weighted, and whether it is for each key.
const LIMITS: [(u32, bool, bool); 3] = [(40, false, false), (300, true, false), (150, true, true)];

#[derive(Clone, Debug)]
enum Step {
    /// `limits` has a bit for each that it is under.
    Call {
        limits: usize,
        key: usize,
        cost: u32,
        priority: i32,
        is_polled: bool,
    },
    Settle {
        limit: usize,
        key: usize,
        tokens: i32,
    },
    Drop(usize),
    Sleep(u64),
    Stall(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let limits = prop_oneof![Just(0b111), 1..8_usize];
    prop_oneof![
        20 => (limits, 0..KEYS, 0..40_u32, -1..2, prop::bool::weighted(0.9)).prop_map(
            |(limits, key, cost, priority, is_polled)| Step::Call { limits, key, cost, priority, is_polled }
        ),
        8 => (0..3_usize, 0..KEYS, -60..60).prop_map(|(limit, key, tokens)| Step::Settle { limit, key, tokens }),
        3 => (0..99_usize).prop_map(Step::Drop),
        8 => (0..200_u64).prop_map(Step::Sleep),
        1 => (0..3000_u64).prop_map(Step::Stall),
    ]
}

#[derive(Clone)]
struct Spent {
    at: Instant,
    limits: usize,
    key: usize,
    tokens: i32,
    is_call: bool,
}

async fn check(bursts: [u32; 3], steps: Vec<Step>) {
    let layers = Vec::from_iter(LIMITS.into_iter().zip(bursts).map(
        |((rate, is_weighted, is_per_key), burst)| {
            let layer = RateLimitLayer::new(rate, secs(1)).burst(burst);
            let layer = if is_weighted { layer.weighted() } else { layer };
            if is_per_key { layer.per_key() } else { layer }
        },
    ));
    let (log, began) = (Log::new(), Instant::now());
    let executors = Vec::from_iter((1..8).map(|limits: usize| {
        let own = (0..3).filter(|n| limits >> n & 1 == 1).map(|n| layers[n].clone());
        let log = log.clone();
        // A tower service starts at its call, as the layer admits it, even if nobody polls.
        let work = tower::service_fn(move |(key, cost): (usize, u32)| {
            log.push(Spent { at: Instant::now(), limits, key, tokens: cost as i32, is_call: true });
            async { Outcome::Ok(1) }
        });
        Executor::from_service(work).with_rate_limit(own.reduce(RateLimitLayer::and).unwrap())
    }));

    let mut calls: Vec<Pin<Box<dyn Future<Output = Outcome>>>> = Vec::new();
    for step in steps {
        match step {
            Step::Call { limits, key, cost, priority, is_polled } => {
                let task = executors[limits - 1].task().key(key).cost(cost).priority(priority);
                calls.push(match is_polled {
                    true => Box::pin(task.submit((key, cost))),
                    false => Box::pin(task.run((key, cost))),
                });
            }
            Step::Settle { limit, key, tokens } => {
                match (LIMITS[limit].2, tokens.unsigned_abs()) {
                    (true, n) if tokens < 0 => layers[limit].for_key(key).refund(n),
                    (true, n) => layers[limit].for_key(key).charge(n),
                    (false, n) if tokens < 0 => layers[limit].refund(n),
                    (false, n) => layers[limit].charge(n),
                }
                log.push(Spent {
                    at: Instant::now(),
                    limits: 1 << limit,
                    key,
                    tokens,
                    is_call: false,
                });
            }
            Step::Drop(index) if !calls.is_empty() => drop(calls.remove(index % calls.len())),
            Step::Drop(_) => {}
            Step::Sleep(millis) => after(ms(millis), ()).await,
            Step::Stall(millis) => tokio::time::advance(ms(millis)).await,
        }
    }
    assert_eq!(Promise::join(calls).within(secs(3600)).await, Ok(()), "a call is stuck");

    // A plain token bucket must find the tokens for each call, give or take the 2 ms of a late timer.
    for (limit, (rate, is_weighted, is_per_key)) in LIMITS.into_iter().enumerate() {
        let (rate, burst) = (f64::from(rate), f64::from(bursts[limit]));
        let mut buckets = [(burst, began); KEYS];
        for spent in log.get().into_iter().filter(|spent| spent.limits >> limit & 1 == 1) {
            let (level, at) = &mut buckets[if is_per_key { spent.key } else { 0 }];
            *level = burst.min(*level + (spent.at - *at).as_secs_f64() * rate);
            let tokens = if spent.is_call && !is_weighted { 1.0 } else { f64::from(spent.tokens) };
            let has_them = *level + 0.002 * rate + 1e-3 >= tokens.min(burst);
            assert!(
                has_them || !spent.is_call,
                "limit {limit} gave {tokens} at a level of {level}"
            );
            (*level, *at) = (burst.min(*level - tokens), spent.at);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_joined_limit_holds_and_every_call_starts(
        bursts in [1..4_u32, 1..80_u32, 1..80_u32],
        steps in prop::collection::vec(step(), 0..120),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(check(bursts, steps));
    }
}
