//! Heap bytes for each key that waits for a shared quota: `cargo bench --bench shared_memory`.
//!
//! It is a binary of its own, so that counting slows no timed row.

#[path = "../tests/shared/server.rs"]
mod server;

use std::{alloc::System, time::Duration};

use rustix::process::Signal;
use server::Redis;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use taskwright::{
    Options, Promise,
    layer::{RateLimitLayer, SharedQuota},
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const KEYS: u32 = 50_000;
const AT_MOST: f64 = 1000.0;

/// Prints what one call for each key holds after `wait`, with the call's own future.
async fn measure(name: &str, layer: &RateLimitLayer, wait: Duration) {
    let region = Region::new(ALLOCATOR);
    let mut calls = Vec::from_iter((0..KEYS).map(|key| layer.acquire(Options::new().key(key))));
    // The second poll sees Redis's reply, if there is one.
    for _ in 0..2 {
        for call in &mut calls {
            assert!(futures::poll!(tokio::task::unconstrained(call)).is_pending());
        }
        tokio::time::sleep(wait).await;
    }
    let change = region.change();
    let bytes = (change.bytes_allocated - change.bytes_deallocated) as f64 / f64::from(KEYS);
    println!("{name:<28} {bytes:>5.0} {}", if bytes < AT_MOST { "met" } else { "MISSED" });
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let redis = Redis::start();
    let hourly = || {
        let quota = SharedQuota::redis(redis.url(), "api").unwrap();
        RateLimitLayer::new(1, Duration::from_secs(3600)).per_key().shared(quota)
    };
    println!("bytes for each key, under {AT_MOST}");
    redis.signal(Signal::STOP);
    measure("waiting for Redis's reply", &hourly(), Duration::from_millis(100)).await;
    redis.signal(Signal::CONT);
    redis.query::<()>(&["PING"]);
    tokio::time::sleep(Duration::from_secs(1)).await;

    let spender = hourly();
    Promise::collect((0..KEYS).map(|key| spender.acquire(Options::new().key(key)))).await.unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    measure("waiting for its turn", &hourly(), Duration::from_secs(2)).await;
}
