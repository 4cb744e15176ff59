//! The process's own backlog is not taken for a failure of Redis.

use taskwright::Promise;

use crate::{
    server::{Redis, wait_until},
    support::{HOUR, Log, admits, hourly_at, key},
};

async fn every_key_is_paid_for(keys: u32) {
    let (redis, log) = (Redis::start(), Log::with("many-keys"));
    let layer = hourly_at(&redis.url(), "many-keys", 1).per_key().max_keys(keys as usize);
    let calls = (0..keys).map(|n| layer.acquire(key(n)));
    let refusal = Promise::collect(calls).await.err();
    log.assert_empty();
    // A request that Redis ran twice would be refused the second time.
    assert!(refusal.is_none(), "{refusal:?} in {}", redis.query::<String>(&["INFO", "stats"]));
    assert_eq!(redis.query::<u32>(&["DBSIZE"]), keys);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_batch_over_20_000_keys_is_not_taken_for_a_failure_of_redis() {
    every_key_is_paid_for(20_000).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nor_is_one_over_150_000() {
    every_key_is_paid_for(150_000).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn of_60_000_pauses_at_once_none_is_lost() {
    let (redis, log) = (Redis::start(), Log::with("many-pauses"));
    let layer = || hourly_at(&redis.url(), "many-pauses", 1).per_key();
    let pauses = layer();
    (0..60_000).for_each(|n| pauses.for_key(n).pause(HOUR));
    wait_until("Redis has them all", || redis.query::<u32>(&["DBSIZE"]) == 60_000);
    assert!(!admits(&layer(), key(59_999)).await && admits(&layer(), key(60_000)).await);
    log.assert_empty();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn requests_whose_callers_have_left_are_not_sent() {
    let redis = Redis::start();
    let layer = hourly_at(&redis.url(), "api", 1).per_key();
    // While Redis does not answer, all but the first few thousand wait in the process.
    redis.signal(rustix::process::Signal::STOP);
    let mut calls = Vec::from_iter((0..15_000).map(|n| layer.acquire(key(n))));
    for call in &mut calls {
        assert!(futures::poll!(tokio::task::unconstrained(call)).is_pending());
    }
    drop(calls);
    redis.signal(rustix::process::Signal::CONT);
    assert!(admits(&layer, key("last")).await);
    let statistics: String = redis.query(&["INFO", "commandstats"]);
    let writes = statistics.split_once("cmdstat_set:calls=").unwrap().1.split(',').next().unwrap();
    assert!(writes.parse::<u32>().unwrap() < 10_000, "{writes}");
    // What was granted to those that had been sent goes back.
    wait_until("only the last call's key is left", || redis.query::<u32>(&["DBSIZE"]) == 1);
}
