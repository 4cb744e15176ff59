//! A change of rate keeps a key's debt in tokens, as it does without Redis.

use std::time::Duration;

use taskwright::{
    Options,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::time::{Instant, sleep};

use crate::{
    server::Redis,
    support::{HOUR, SECOND, admits, admitted_of, key, ms},
};

fn ten_in(period: Duration, redis: &Redis) -> RateLimitLayer {
    let quota = SharedQuota::redis(redis.url(), "api").unwrap();
    RateLimitLayer::new(10, period).burst(10).queue_limit(0).shared(quota)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_key_that_has_spent_10_an_hour_refills_at_once_at_10_a_second() {
    for is_restarted in [false, true] {
        let redis = Redis::start();
        let mut layer = ten_in(HOUR, &redis);
        assert_eq!(admitted_of(&layer, 11).await, 10);
        let changed = Instant::now();
        if is_restarted {
            layer = ten_in(SECOND, &redis);
        } else {
            layer.set_rate(10, SECOND);
        }
        sleep(ms(450)).await;
        let admitted = admitted_of(&layer, 10).await as u128;
        assert!((4..=changed.elapsed().as_millis() / 100 + 1).contains(&admitted), "{admitted}");
        let wait = layer.acquire(Options::new()).await.err().and_then(|it| it.retry_after());
        assert!(wait <= Some(ms(150)), "{wait:?}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lower_rate_gives_no_new_burst_however_long_the_key_rests() {
    let changes: [fn(&RateLimitLayer); 2] =
        [|layer| layer.set_rate(10, HOUR), |layer| layer.for_key("ada").set_rate(10, HOUR)];
    for lower_the_rate in changes {
        let redis = Redis::start();
        let layer = ten_in(2 * SECOND, &redis).per_key().weighted();
        assert!(admits(&layer, key("ada").cost(10)).await);
        lower_the_rate(&layer);
        sleep(ms(2200)).await;
        let other_process = ten_in(HOUR, &redis).per_key().weighted();
        assert!(!admits(&other_process, key("ada").cost(3)).await);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_call_that_waits_gets_the_higher_rate_at_once() {
    let redis = Redis::start();
    let layer = ten_in(HOUR, &redis);
    assert_eq!(admitted_of(&layer, 10).await, 10);
    let raise = async {
        sleep(ms(100)).await;
        layer.set_rate(10, SECOND);
    };
    let call =
        tokio::time::timeout(ms(800), layer.clone().queue_limit(None).acquire(Options::new()));
    assert!(tokio::join!(call, raise).0.unwrap().is_ok());
}
