//! What is shared and what is not. Two layers with one name stand to each other as two processes do.

use std::time::{Duration, Instant};

use futures::future::join_all;
use taskwright::{
    Fault, Options, Promise, Reason, deadline,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::time::sleep;

use crate::{
    server::Redis,
    support::{HOUR, admits, hourly_at, key, ms, settle},
};

fn hourly(redis: &Redis, name: &str, tokens: u32) -> RateLimitLayer {
    hourly_at(&redis.url(), name, tokens)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_no_queue_exactly_the_burst_is_admitted_and_the_rest_learn_when_to_come_back() {
    let redis = Redis::start();
    let layers = [(); 3].map(|()| hourly(&redis, "api", 10));
    let outcomes = join_all((0..60).map(|n| layers[n % 3].acquire(Options::new()))).await;
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 10);
    for refused in outcomes.into_iter().filter_map(Result::err) {
        assert!(refused.reason() == Reason::RateLimited && refused.retry_after() > Some(HOUR / 11));
    }
    let round_trips = redis.scripts("calls");
    assert!(!admits(&layers[0], Options::new()).await);
    assert_eq!(redis.scripts("calls"), round_trips, "it knows that there are none");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_are_shared_and_no_key_or_name_passes_for_another() {
    let redis = Redis::start();
    let odd = ["7", "none", "", "x:tokens:text:y", "y", "\0\r\n*1 é'); redis.call('FLUSHALL') --"];
    let calls = || odd.map(key).into_iter().chain([key(7), Options::new()]);
    for is_first in [true, false] {
        for name in ["a", "a:tokens:text:x", ""] {
            let layer = hourly(&redis, name, 1).per_key();
            for options in calls() {
                assert_eq!(admits(&layer, options.clone()).await, is_first, "{name:?} {options:?}");
            }
        }
    }
    let keys: Vec<String> = redis.query(&["KEYS", "*"]);
    assert_eq!(keys.len(), 3 * 8);
    for key in keys {
        let seconds: i64 = redis.query(&["TTL", &key]);
        assert!(key.starts_with("taskwright:v1:") && (3500..=3600).contains(&seconds), "{key}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn charges_and_refunds_are_shared_and_never_lift_it_above_the_burst() {
    let redis = Redis::start();
    let tokens = || hourly(&redis, "tokens", 100).weighted().per_key();
    let cost = |tokens| key("ada").cost(tokens);
    tokens().for_key("ada").refund(500);
    tokens().for_key("bob").charge(500);
    settle().await;
    tokens().for_key("ada").charge(90);
    settle().await;
    assert!(!admits(&tokens(), cost(11)).await && admits(&tokens(), cost(10)).await);
    tokens().for_key("ada").refund(30);
    settle().await;
    assert!(!admits(&tokens(), cost(31)).await && admits(&tokens(), cost(30)).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn pauses_are_shared_for_one_key_or_for_all_and_expire() {
    let redis = Redis::start();
    let layer = || hourly(&redis, "hosts", 100).per_key();
    layer().for_key("busy").pause(Duration::MAX);
    layer().for_key("busy").pause(ms(1));
    settle().await;
    assert!(!admits(&layer(), key("busy")).await && admits(&layer(), key("idle")).await);
    assert!(redis.query::<i64>(&["TTL", "taskwright:v1:5:hosts:pause:text:busy"]) > 0);
    layer().for_key("busy").reset();
    let paused = Instant::now();
    layer().pause(ms(500));
    settle().await;
    assert!(admits(&layer().queue_limit(None), key("busy")).await);
    assert!((ms(499)..ms(1500)).contains(&paused.elapsed()), "{:?}", paused.elapsed());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_call_that_one_limit_refuses_takes_nothing_from_the_other_shared_or_not() {
    let redis = Redis::start();
    let spent = || hourly(&redis, "spent", 1);
    assert!(admits(&spent(), Options::new()).await);
    for other in [hourly(&redis, "other", 1), RateLimitLayer::new(1, HOUR).queue_limit(0)] {
        assert!(!admits(&other.clone().and(spent()), Options::new()).await);
        assert!(admits(&other, Options::new()).await && !admits(&other, Options::new()).await);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn many_keys_under_a_total_keep_to_both_with_few_round_trips() {
    let redis = Redis::start();
    let shared = |calls, name| {
        RateLimitLayer::new(calls, ms(1000)).shared(SharedQuota::redis(redis.url(), name).unwrap())
    };
    let both = [(); 2].map(|()| shared(1, "chat").per_key().and(shared(200, "all")));
    let began = Instant::now();
    let call = async |n: usize| {
        _ = both[n % 2].acquire(key(n / 2)).await.unwrap();
        began.elapsed()
    };
    let starts = join_all((0..400).map(call)).await;
    assert!(starts.chunks(2).all(|pair| pair[0].abs_diff(pair[1]) > ms(950)), "{starts:?}");
    assert!(starts.iter().max() > Some(&ms(1950)) && redis.scripts("calls") < 4.0 * 400.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_line_keeps_its_priorities_and_deadlines_and_a_dropped_call_costs_nothing() {
    let redis = Redis::start();
    let quota = SharedQuota::redis(redis.url(), "api").unwrap();
    let layer = RateLimitLayer::new(5, ms(1000)).shared(quota);
    assert!(admits(&layer, Options::new()).await);
    let began = Instant::now();
    let acquire = || async { Ok::<_, Fault>(layer.acquire(Options::new()).await.map(drop)?) };
    assert_eq!(deadline::scope(ms(100), acquire()).await, Err(Fault::TimedOut));
    assert_eq!(acquire().within(ms(20)).await, Err(Fault::TimedOut));
    let call = async |priority| {
        _ = layer.acquire(Options::new().priority(priority)).await.unwrap();
        (began.elapsed().as_secs_f64() * 5.0).round() as u32
    };
    assert_eq!(join_all([0, 0, 2, 1].map(call)).await, [3, 4, 1, 2]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_idle_process_keeps_no_tokens() {
    let redis = Redis::start();
    let layer = hourly(&redis, "api", 10);
    // The first leases for all ten, and the others are dropped.
    let mut calls = Vec::from_iter((0..10).map(|_| layer.acquire(Options::new())));
    _ = calls.remove(0).await.unwrap();
    drop(calls);
    settle().await;
    let other = hourly(&redis, "api", 10);
    let admitted = join_all((0..20).map(|_| admits(&other, Options::new()))).await;
    assert_eq!(admitted.iter().filter(|is_admitted| **is_admitted).count(), 9);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn try_acquire_pays_afterwards() {
    let redis = Redis::start();
    let (one, other) = (hourly(&redis, "api", 2), hourly(&redis, "api", 2));
    assert!(one.try_acquire(Options::new()).is_ok());
    settle().await;
    assert!(other.try_acquire(Options::new()).is_ok());
    settle().await;
    assert_eq!(other.try_acquire(Options::new()).unwrap_err().reason(), Reason::RateLimited);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_that_redis_has_closed_is_no_failure() {
    let redis = Redis::start();
    let layer = hourly(&redis, "api", 3);
    for is_admitted in [true, true, true, false] {
        assert_eq!(admits(&layer, Options::new()).await, is_admitted);
        redis.query::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
    }
    let stored: bool = redis.query(&["EXISTS", "taskwright:v1:3:api:tokens:none"]);
    assert!(stored && !admits(&hourly(&redis, "api", 3), Options::new()).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_a_fallback_of_0_calls_wait_for_a_redis_that_cannot_write() {
    let redis = Redis::start();
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    let quota = SharedQuota::redis(redis.url(), "api").unwrap().fallback(0.0);
    let mut call = RateLimitLayer::new(100, ms(1000)).shared(quota).acquire(Options::new());
    assert!(tokio::time::timeout(ms(1200), &mut call).await.is_err());
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    assert!(tokio::time::timeout(ms(5000), call).await.is_ok());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn calls_that_another_limit_holds_up_lease_nothing() {
    let redis = Redis::start();
    let both = hourly(&redis, "api", 10).and(RateLimitLayer::new(1, HOUR)).queue_limit(None);
    let mut calls = Vec::from_iter((0..10).map(|_| both.acquire(Options::new())));
    _ = calls.remove(0).await.unwrap();
    assert!(admits(&hourly(&redis, "api", 10).weighted(), Options::new().cost(9)).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_it_heard_over_a_second_ago_refuses_no_call() {
    let redis = Redis::start();
    let (one, other) = (hourly(&redis, "api", 1), hourly(&redis, "api", 1));
    assert!(admits(&one, Options::new()).await && !admits(&other, Options::new()).await);
    one.refund(1);
    sleep(ms(1100)).await;
    assert!(admits(&other, Options::new()).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dear_call_that_was_refused_delays_no_cheap_one() {
    let redis = Redis::start();
    let tokens = || hourly(&redis, "api", 100).weighted();
    let (layer, cost) = (tokens(), |tokens| Options::new().cost(tokens));
    assert!(admits(&tokens(), cost(50)).await && !admits(&layer, cost(60)).await);
    assert_eq!(tokio::time::timeout(ms(500), admits(&layer, cost(10))).await, Ok(true));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn calls_far_back_in_the_first_line_learn_at_once_that_they_are_too_late() {
    let redis = Redis::start();
    let layer = hourly(&redis, "api", 2).queue_limit(None);
    let _ahead = [(); 2].map(|()| layer.acquire(Options::new()));
    let acquire = async { Ok::<_, Fault>(layer.acquire(Options::new()).await.map(drop)?) };
    let at_once = futures::FutureExt::now_or_never(deadline::scope(ms(5000), acquire));
    assert_eq!(at_once, Some(Err(Fault::TimedOut)));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_no_queue_the_call_that_finds_redis_dead_gets_a_token_of_the_fallback() {
    let redis = Redis::start();
    let layer = hourly(&redis, "api", 20);
    redis.signal(rustix::process::Signal::STOP);
    let admitted = join_all((0..5).map(|_| admits(&layer, Options::new()))).await;
    assert_eq!(admitted, [true, true, false, false, false]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_runtime_that_is_always_late_still_gets_its_calls_through() {
    let redis = Redis::start();
    let mut call = hourly(&redis, "api", 1).acquire(Options::new());
    for _ in 0..2 {
        if futures::poll!(&mut call).is_ready() {
            settle().await;
            return assert!(!admits(&hourly(&redis, "api", 1), Options::new()).await);
        }
        settle().await;
    }
    panic!("it asked again");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn limits_with_one_url_share_a_connection_which_closes_with_the_last() {
    let redis = Redis::start();
    // The question itself takes a connection too.
    let connections = || redis.query::<String>(&["CLIENT", "LIST"]).lines().count() - 1;
    let layers = ["a", "b", "c"].map(|name| hourly(&redis, name, 1));
    assert_eq!(join_all(layers.iter().map(|it| admits(it, Options::new()))).await, [true; 3]);
    assert_eq!(connections(), 1);
    drop(layers);
    crate::server::wait_until("it has closed", || connections() == 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_pause_holds_for_a_call_whose_turn_was_reserved_before_it() {
    let redis = Redis::start();
    let quota = || SharedQuota::redis(redis.url(), "api").unwrap();
    let [waits, pauses] = [(); 2].map(|()| RateLimitLayer::new(2, ms(1000)).shared(quota()));
    assert!(admits(&waits, Options::new()).await);
    let began = Instant::now();
    let pause = async {
        sleep(ms(100)).await;
        pauses.pause(ms(900));
    };
    assert!(tokio::join!(admits(&waits, Options::new()), pause).0);
    assert!((ms(999)..ms(1500)).contains(&began.elapsed()), "{:?}", began.elapsed());
}
