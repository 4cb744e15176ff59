//! Shared quotas on a real Redis: `cargo bench --bench shared [-- one-limit | new-keys]`.

#[path = "../tests/shared/replica.rs"]
mod replica;
#[path = "../tests/shared/server.rs"]
mod server;

use std::time::{Duration, Instant};

use redis::Script;
use replica::{Plan, Starts};
use server::Redis;
use taskwright::{
    Options,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::{runtime::Runtime, task::JoinSet};

/// Three processes on one limit.
fn one_limit() {
    const SECONDS: f64 = 10.0;
    /// A span may admit the calls of this time more than its length allows.
    const SLACK: f64 = 0.05;
    println!("limit a second    calls/s  trips a call  µs a trip  largest burst (at most)");
    for rate in [10, 1000, 50_000] {
        let redis = Redis::start();
        let plan = Plan::new(redis.url(), rate, SECONDS);
        let replicas = [plan.start(), plan.start(), plan.start()].map(|replica| replica.finish());
        replicas.iter().for_each(|(_, log)| assert!(log.is_empty(), "{log}"));
        let all = Starts::of_all(replicas.iter().map(|(starts, _)| starts));
        let (burst, bound) = (all.largest_burst(rate.into()), 1.0 + SLACK * f64::from(rate));
        println!(
            "{rate:<14} {:>10.1} {:>13.4} {:>10.0}  {burst:.1} ({bound:.1}) {}",
            all.rate(0.0..SECONDS),
            redis.scripts("calls") / all.0.len() as f64,
            redis.scripts("usec_per_call"),
            if burst <= bound { "met" } else { "MISSED" },
        );
    }
}

/// The least that does what ours does for one call: a token bucket on Redis's clock.
const BUCKET_SCRIPT: &str = "
    local time = redis.call('TIME')
    local now = time[1] * 1000 + math.floor(time[2] / 1000)
    if (tonumber(redis.call('GET', KEYS[1])) or 0) > now then return 0 end
    redis.call('SET', KEYS[1], now + ARGV[1], 'PX', ARGV[1])
    return 1";

/// The least that limits a rate at all: a counter that expires.
const COUNTER_SCRIPT: &str = "
    local count = redis.call('INCR', KEYS[1])
    if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
    return count";

/// Runs `callers` tasks that call with a new key each time, and returns their calls a second.
async fn calls_a_second<F>(callers: u32, call: impl Fn(u64) -> F + Clone + Send + 'static) -> f64
where
    F: Future<Output = ()> + Send,
{
    const DURATION: Duration = Duration::from_millis(1500);
    call(0).await;
    let began = Instant::now();
    let caller = |_| {
        let call = call.clone();
        async move {
            let mut calls = 0;
            while began.elapsed() < DURATION {
                call(fastrand::u64(..)).await;
                calls += 1;
            }
            calls
        }
    };
    let calls: u32 = JoinSet::from_iter((0..callers).map(caller)).join_all().await.iter().sum();
    f64::from(calls) / began.elapsed().as_secs_f64()
}

async fn ours(redis: &Redis, callers: u32) -> f64 {
    // With no fallback, every call has been through Redis.
    let quota = SharedQuota::redis(redis.url(), "api").unwrap().fallback(0.0);
    let layer = RateLimitLayer::new(1, Duration::from_secs(1)).per_key().max_keys(1_000_000);
    let layer = layer.shared(quota);
    let call = move |key| {
        let acquire = layer.acquire(Options::new().key(key));
        async { drop(acquire.await.unwrap()) }
    };
    calls_a_second(callers, call).await
}

async fn baseline(redis: &Redis, script: &str, callers: u32) -> f64 {
    let client = redis::Client::open(redis.url()).unwrap();
    let connection = client.get_multiplexed_async_connection().await.unwrap();
    let script: &Script = Box::leak(Box::new(Script::new(script)));
    let call = move |key| {
        let mut connection = connection.clone();
        async move {
            let count = script.key(key).arg(1000).invoke_async::<u32>(&mut connection).await;
            assert_eq!(count.unwrap(), 1);
        }
    };
    calls_a_second(callers, call).await
}

/// One process with a new key for each call, beside one script for each call.
fn new_keys() {
    const ROUNDS: usize = 5;
    fn median(mut values: [f64; ROUNDS]) -> f64 {
        values.sort_by(f64::total_cmp);
        values[ROUNDS / 2]
    }
    println!("callers   ours/s  bucket/s  ours over it  counter/s  ours over it");
    let runtime = Runtime::new().unwrap();
    for callers in [1, 20, 200, 2000] {
        let rounds = [(); ROUNDS].map(|()| {
            let ours = runtime.block_on(ours(&Redis::start(), callers));
            let [bucket, counter] = [BUCKET_SCRIPT, COUNTER_SCRIPT]
                .map(|script| runtime.block_on(baseline(&Redis::start(), script, callers)));
            [ours, bucket, counter]
        });
        print!("{callers:>7} {:>8.0}", median(rounds.map(|round| round[0])));
        for peer in [1, 2] {
            let calls = median(rounds.map(|round| round[peer]));
            let ratio = median(rounds.map(|round| round[0] / round[peer]));
            print!(" {calls:>9.0}  {ratio:.2} {:<7}", if ratio >= 1.0 { "met" } else { "MISSED" });
        }
        println!();
    }
}

fn main() {
    replica::serve_if_asked();
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    for (name, bench) in [("one-limit", one_limit as fn()), ("new-keys", new_keys)] {
        if filter.as_ref().is_none_or(|filter| filter == name) {
            bench();
        }
    }
}
