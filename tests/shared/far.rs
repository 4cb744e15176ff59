//! A Redis that is far away.

use futures::future::join_all;
use rustix::process::Signal;
use taskwright::{
    Options,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::{
    proxy::Proxy,
    replica::Starts,
    server::Redis,
    support::{Log, SECOND, admits, admitted_of, hourly_at, key, ms},
};

fn far_limit(proxy: &Proxy, name: &str, rate: u32) -> RateLimitLayer {
    RateLimitLayer::new(rate, SECOND).shared(SharedQuota::redis(proxy.url(), name).unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_busy_process_gets_the_whole_quota_at_a_round_trip_of_30_ms() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis, ms(30));
    for rate in [10, 50, 1000] {
        let layer = far_limit(&proxy, &format!("at {rate}"), rate);
        let calls = Vec::from_iter((0..3 * rate).map(|_| layer.acquire(Options::new())));
        let starts = join_all(
            calls
                .into_iter()
                .map(|call| tokio::spawn(async { call.await.map(|_| Instant::now()) })),
        )
        .await;
        let start = |n: u32| *starts[n as usize].as_ref().unwrap().as_ref().unwrap();
        let share =
            (2.0 - 1.0 / f64::from(rate)) / (start(3 * rate - 1) - start(rate)).as_secs_f64();
        assert!((0.9..1.05).contains(&share), "{share} of {rate}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn under_overload_what_was_granted_to_calls_that_time_out_serves_the_next() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis, ms(10));
    let (layer, began) = (far_limit(&proxy, "api", 100), Instant::now());
    let call = async |n: u32| {
        sleep_until(began + SECOND * n / 500).await;
        timeout(SECOND / 5, layer.acquire(Options::new())).await.is_ok()
    };
    let admitted = join_all((0..1500).map(call)).await;
    let in_last_two_seconds = admitted[500..].iter().filter(|is_admitted| **is_admitted).count();
    assert!((180..=210).contains(&in_last_two_seconds), "{in_last_two_seconds}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn at_a_round_trip_of_120_ms_2000_new_keys_a_second_are_served_and_no_backlog_stays() {
    let (redis, log) = (Redis::start(), Log::with("far-keys"));
    let proxy = Proxy::to(&redis, ms(120));
    let layer = far_limit(&proxy, "far-keys", 1).per_key();
    assert!(admits(&layer, key("first")).await);
    let began = Instant::now();
    let call = |n: u32| {
        let layer = layer.clone();
        tokio::spawn(async move {
            sleep_until(began + SECOND * n / 2000).await;
            timeout(SECOND, admits(&layer, key(n))).await == Ok(true)
        })
    };
    let admitted = join_all((0..6000).map(call)).await;
    assert_eq!(admitted.into_iter().filter(|it| *it.as_ref().unwrap()).count(), 6000);
    assert_eq!(timeout(ms(500), admits(&layer, key("last"))).await, Ok(true));
    log.assert_empty();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn connecting_to_a_redis_70_ms_away_is_no_failure_nor_is_a_connection_that_a_nat_dropped() {
    let redis = Redis::with("requirepass secret");
    let (proxy, log) = (Proxy::to(&redis, ms(70)), Log::with("far-connect"));
    let layer = hourly_at(&proxy.url().replace("//", "//:secret@"), "far-connect", 10);
    assert_eq!(admitted_of(&layer, 3).await, 3);
    proxy.forget_connections();
    assert_eq!(admitted_of(&layer, 10).await, 7);
    log.assert_empty();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_stalls_for_a_moment_charges_the_call_once() {
    let (redis, log) = (Redis::start(), Log::with("far-stall"));
    // Its distance gives a new connection more time, which keeps the test clear of the limit.
    let proxy = Proxy::to(&redis, ms(70));
    let layer = hourly_at(&proxy.url(), "far-stall", 5);
    assert!(admits(&layer, Options::new()).await);
    redis.signal(Signal::STOP);
    let resume = async {
        sleep(ms(400)).await;
        redis.signal(Signal::CONT);
    };
    assert!(tokio::join!(admits(&layer, Options::new()), resume).0);
    assert_eq!(admitted_of(&layer, 5).await, 3);
    log.assert_empty();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn calls_of_many_keys_that_waited_for_a_slow_redis_keep_to_their_local_total() {
    let redis = Redis::start();
    let quota = SharedQuota::redis(redis.url(), "api").unwrap();
    let per_key = RateLimitLayer::new(1, SECOND).per_key().shared(quota);
    let layer = per_key.and(RateLimitLayer::new(100, SECOND));
    redis.signal(Signal::STOP);
    let resume = async {
        sleep(SECOND).await;
        redis.signal(Signal::CONT);
    };
    let began = Instant::now();
    let call = async |n: u32| {
        assert!(admits(&layer, key(n)).await);
        began.elapsed().as_secs_f64()
    };
    let (mut starts, ()) = tokio::join!(join_all((0..120).map(call)), resume);
    starts.sort_by(f64::total_cmp);
    let largest_burst = Starts(starts).largest_burst(100.0);
    assert!(largest_burst < 15.0, "{largest_burst}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_stall_under_several_busy_limits_is_not_taken_for_distance() {
    let redis = Redis::start();
    let began = Instant::now();
    let run = async |name: u32| {
        let quota = SharedQuota::redis(redis.url(), name.to_string()).unwrap();
        let layer = RateLimitLayer::new(1000, SECOND).shared(quota);
        let call = |_| {
            let acquire = layer.acquire(Options::new());
            tokio::spawn(async move { acquire.await.map(|_| began.elapsed().as_secs_f64()) })
        };
        let starts = join_all((0..1000).map(call)).await;
        Starts(starts.into_iter().map(|start| start.unwrap().unwrap()).collect())
    };
    let stall = async {
        sleep(ms(400)).await;
        redis.signal(Signal::STOP);
        sleep(ms(200)).await;
        redis.signal(Signal::CONT);
    };
    for starts in tokio::join!(join_all((0..5).map(run)), stall).0 {
        assert!(starts.largest_burst(1000.0) < 150.0, "{}", starts.largest_burst(1000.0));
    }
}
