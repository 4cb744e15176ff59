//! The controls for one key, and the limits that keep it from harming the others.

use std::time::Duration;

use taskwright::{
    Executor, Fault, Options, Promise,
    layer::{RateLimitLayer, ThrottleLayer},
    promise::collect_outcomes,
};
use tokio::time::Instant;

use crate::support::*;

/// Makes a call for each key at once, and gives the milliseconds until each starts.
async fn starts<const N: usize>(layer: &RateLimitLayer, keys: [&str; N]) -> Vec<u128> {
    let (executor, began) = (Executor::tokio().with_rate_limit(layer.clone()), Instant::now());
    let start = move || async move { Outcome::Ok(began.elapsed().as_millis()) };
    Promise::collect(keys.map(|key| executor.task().key(key).submit(start))).await.unwrap()
}

/// The same for calls of a second through a throttle, in seconds.
async fn slots<const N: usize>(layer: &ThrottleLayer, keys: [&str; N]) -> Vec<u64> {
    let (executor, began) = (Executor::tokio().with_throttle(layer.clone()), Instant::now());
    let start = move || after(secs(1), Outcome::Ok(began.elapsed().as_secs()));
    Promise::collect(keys.map(|key| executor.task().key(key).submit(start))).await.unwrap()
}

fn each_second() -> RateLimitLayer {
    RateLimitLayer::new(1, secs(1)).per_key()
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_one_key_delays_no_other() {
    let rate = each_second();
    rate.for_key("a").pause(secs(30));
    rate.for_key("a").pause(secs(1));
    assert_eq!(starts(&rate, ["a", "a", "b", "b"]).await, [30_000, 31_000, 0, 1000]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_host_starts_at_once_however_many_are_busy() {
    for busy_hosts in [1, 200] {
        let web = Executor::tokio()
            .with_throttle(64)
            .with_rate_limit(RateLimitLayer::new(1, secs(5)).per_key())
            .with_throttle(ThrottleLayer::new(None).per_key(2));
        let fetch = |n| web.task().key(n % busy_hosts).submit(|| after(ms(100), Outcome::Ok(1)));
        let _backlog = Vec::from_iter((0..100 * busy_hosts).map(fetch));
        after(secs(1), ()).await;
        let idle = web.task().key("idle").run(|| async { Outcome::Ok(1) });
        assert_eq!(timed(idle).await, (Ok(1), ms(0)), "beside {busy_hosts}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_keys_own_rate_may_be_higher_or_lower_and_is_kept_until_reset() {
    let rate = each_second();
    rate.for_key("fast").set_rate(10, secs(1));
    rate.for_key("slow").set_rate(1, secs(5));
    let keys = ["fast", "fast", "slow", "slow", "other", "other"];
    assert_eq!(starts(&rate, keys).await, [0, 100, 0, 5000, 0, 1000]);

    rate.set_rate(2, secs(1));
    assert_eq!(starts(&rate, ["slow"]).await, [5000]);
    after(secs(86_400), ()).await;
    assert_eq!(starts(&rate, keys).await, [0, 100, 0, 5000, 0, 500]);

    after(secs(5), ()).await;
    rate.for_key("fast").reset();
    rate.for_key("slow").reset();
    assert_eq!(starts(&rate, keys).await, [0, 500, 0, 500, 0, 500]);
}

#[tokio::test(start_paused = true)]
async fn a_keys_rate_pause_and_reset_reach_calls_that_wait() {
    let rate = each_second();
    let key = rate.for_key("a");
    let control = async {
        after(ms(500), ()).await;
        key.set_rate(10, secs(1));
        after(ms(200), ()).await;
        key.pause(Duration::MAX);
        after(ms(4300), ()).await;
        key.reset();
    };
    assert_eq!(tokio::join!(starts(&rate, ["a"; 5]), control).0, [0, 550, 650, 5000, 6000]);
}

#[tokio::test(start_paused = true)]
async fn setting_and_resetting_a_keys_rate_gives_no_burst() {
    let rate = each_second();
    assert_eq!(starts(&rate, ["a"]).await, [0]);
    rate.for_key("a").set_rate(1000, secs(1));
    rate.for_key("a").reset();
    assert_eq!(starts(&rate, ["a"]).await, [1000]);
}

#[tokio::test(start_paused = true)]
async fn the_layers_pause_holds_for_a_key_with_settings_of_its_own() {
    let rate = each_second();
    rate.pause(secs(10));
    rate.for_key("a").set_rate(10, secs(1));
    rate.for_key("b").pause(secs(20));
    rate.for_key("c").reset();
    assert_eq!(starts(&rate, ["a", "b", "c"]).await, [10_000, 20_000, 10_000]);
}

#[tokio::test(start_paused = true)]
async fn settings_made_at_max_keys_hold_and_take_no_place_there() {
    let rate = each_second().max_keys(1);
    starts(&rate, ["a"]).await;
    rate.for_key("slow").set_rate(1, secs(5));
    rate.for_key("paused").pause(secs(60));
    after(secs(1), ()).await;
    assert_eq!(starts(&rate, ["new"]).await, [0]);
    after(secs(1), ()).await;
    assert_eq!(starts(&rate, ["slow", "slow"]).await, [0, 5000]);
    after(secs(5), ()).await;
    assert_eq!(starts(&rate, ["paused"]).await, [48_000]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_cannot_outwait_its_keys_pause_ends_at_once() {
    let rate = each_second();
    let executor = Executor::tokio().with_rate_limit(rate.clone()).with_deadline(secs(5));
    rate.for_key("a").pause(secs(30));
    assert_eq!(timed(executor.task().key("a").run(never)).await, (fault(Fault::TimedOut), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_keys_own_limit_may_be_higher_or_lower_and_is_kept_until_reset() {
    let throttle = ThrottleLayer::new(None).per_key(2);
    throttle.for_key("a").set_limit(3);
    throttle.for_key("b").set_limit(1);
    let keys = ["a", "a", "a", "a", "b", "b", "c", "c", "c"];
    assert_eq!(slots(&throttle, keys).await, [0, 0, 0, 1, 0, 1, 0, 0, 1]);

    let throttle = throttle.per_key(4);
    throttle.set_limit(100);
    assert_eq!(slots(&throttle, keys).await, [0, 0, 0, 1, 0, 1, 0, 0, 0]);

    throttle.for_key("a").reset();
    throttle.for_key("b").reset();
    assert_eq!(slots(&throttle, keys).await, [0; 9]);
}

#[tokio::test(start_paused = true)]
async fn a_keys_limit_reaches_calls_that_wait_and_the_total_still_holds() {
    let throttle = ThrottleLayer::new(3).per_key(1);
    let key = throttle.for_key("a");
    key.set_limit(0);
    let control = async {
        after(secs(10), ()).await;
        key.set_limit(None);
        after(ms(500), ()).await;
        key.reset();
    };
    let calls = slots(&throttle, ["a", "a", "a", "a", "a", "b"]);
    assert_eq!(tokio::join!(calls, control).0, [10, 10, 10, 11, 12, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_stuck_key_takes_only_its_share_of_a_throttles_queue() {
    let throttle = ThrottleLayer::new(2).queue_limit_per_key(2).per_key(1).queue_limit(4);
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let stuck = |priority| executor.task().key("stuck").priority(priority).run(never);
    let mut held = Vec::from([0, 0, 1].map(stuck));
    assert_eq!(stuck(9).await, fault(Fault::Rejected));
    assert_eq!(slots(&throttle, ["b"; 3]).await, [0, 1, 2]);

    held.pop();
    assert_eq!(stuck(0).within(secs(1)).await, fault(Fault::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn a_stuck_key_takes_only_its_share_of_a_rate_limits_queue() {
    let rate = each_second().queue_limit_per_key(2).queue_limit(4);
    let executor = Executor::tokio().with_rate_limit(rate.clone());
    rate.for_key("stuck").pause(secs(3600));
    let stuck = || executor.task().key("stuck").run(never);
    let mut held = vec![stuck(), stuck()];
    assert_eq!(stuck().await, fault(Fault::Rejected));
    assert_eq!(starts(&rate, ["b"; 3]).await, [0, 1000, 2000]);
    assert_eq!(starts(&rate, ["b"; 2]).await, [1000, 2000]);

    held.pop();
    assert_eq!(stuck().within(secs(1)).await, fault(Fault::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn a_keys_queue_is_limited_without_per_key_too_and_calls_with_no_key_are_not() {
    let throttled = Executor::tokio().with_throttle(ThrottleLayer::new(1).queue_limit_per_key(1));
    let rate = RateLimitLayer::new(1, secs(1)).queue_limit_per_key(1);
    for executor in [throttled.into_dyn(), Executor::tokio().with_rate_limit(rate).into_dyn()] {
        let calls = [Some(1), Some(1), Some(1), Some(2), None, None].map(|key| {
            let task = key.into_iter().fold(executor.task(), |task, key| task.key(key));
            task.run(|| after(secs(1), Outcome::Ok(1)))
        });
        let expected = [Ok(1), Ok(1), fault(Fault::Rejected), Ok(1), Ok(1), Ok(1)];
        assert_eq!(collect_outcomes(calls).await, expected);
    }
}

#[test]
fn for_key_needs_per_key_and_a_rate_with_meaning() {
    let cause = "for_key needs a layer that was given per_key";
    assert!(panic_of(|| ThrottleLayer::new(1).for_key(1)).contains(cause));
    assert!(panic_of(|| RateLimitLayer::new(1, secs(1)).for_key(1)).contains(cause));
    assert!(panic_of(|| each_second().for_key(1).set_rate(0, secs(1))).contains("at least 1 call"));
}

#[tokio::test(start_paused = true)]
async fn a_keys_own_burst_is_kept_until_reset_and_the_layers_reaches_the_other_keys() {
    let rate = each_second();
    rate.for_key("big").set_burst(3);
    rate.set_burst(2);
    let keys = ["big", "big", "big", "big", "other", "other", "other"];
    assert_eq!(starts(&rate, keys).await, [0, 0, 0, 1000, 0, 0, 1000]);
    after(secs(3600), ()).await;
    assert_eq!(rate.for_key("big").remaining(), 3);
    rate.for_key("big").reset();
    assert_eq!(starts(&rate, ["big"; 3]).await, [0, 0, 1000]);
}

#[tokio::test(start_paused = true)]
async fn a_higher_burst_lets_calls_that_wait_start_at_once() {
    let raises: [fn(&RateLimitLayer); 2] =
        [|rate| rate.set_burst(3), |rate| rate.for_key("a").set_burst(3)];
    for raise in raises {
        let rate = each_second();
        let raised = async {
            after(ms(100), ()).await;
            raise(&rate);
        };
        assert_eq!(tokio::join!(starts(&rate, ["a"; 4]), raised).0, [0, 100, 100, 1000]);
    }
    assert!(panic_of(|| each_second().set_burst(0)).contains("at least 1"));
    assert!(panic_of(|| each_second().for_key("a").set_burst(0)).contains("at least 1"));
}

#[tokio::test(start_paused = true)]
async fn remaining_is_what_a_key_could_take_at_once() {
    let mut random = fastrand::Rng::with_seed(1);
    let rate = RateLimitLayer::new(7, secs(1)).burst(20).weighted().per_key();
    let take = |cost| rate.try_acquire(Options::new().key("a").cost(cost)).is_ok();
    for _ in 0..1000 {
        let remaining = rate.for_key("a").remaining();
        // A call that costs more than the burst needs only a full bucket.
        assert!(remaining == 20 || !take(remaining + 1), "it had more than {remaining}");
        let cost = random.u32(0..=remaining);
        assert!(cost == 0 || take(cost), "it had less than {remaining}");
        assert_eq!(rate.for_key("a").remaining(), remaining - cost);
        after(ms(random.u64(0..1500)), ()).await;
    }
    assert_eq!(rate.for_key("new").remaining(), 20);
    rate.for_key("new").pause(secs(1));
    assert_eq!(rate.for_key("new").remaining(), 0);
}

#[tokio::test(start_paused = true)]
async fn remaining_leaves_out_the_tokens_of_calls_that_wait_and_is_the_lowest_of_joined_limits() {
    let rate = RateLimitLayer::new(1, secs(1)).burst(5).weighted().per_key();
    let acquire = |cost| rate.acquire(Options::new().key("a").cost(cost));
    _ = acquire(3).await.unwrap();
    let waiting = acquire(3);
    assert_eq!(rate.for_key("a").remaining(), 0);
    drop(waiting);
    assert_eq!(rate.for_key("a").remaining(), 2);

    let joined = rate.and(each_second().burst(4)).and(RateLimitLayer::new(1, secs(1)));
    assert_eq!([joined.for_key("a").remaining(), joined.for_key("b").remaining()], [2, 4]);
}
