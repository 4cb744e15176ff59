//! A Redis that is far away.

use std::time::Duration;

use futures::future::join_all;
use taskwright::{
    Options,
    layer::{RateLimitLayer, SharedQuota},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::server::Redis;

const SECOND: Duration = Duration::from_secs(1);

/// A limit whose requests reach Redis `delay` late.
async fn far_limit(redis: &Redis, rate: u32, delay: Duration) -> RateLimitLayer {
    let (listener, address) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), redis.url().replace("redis://", ""));
    let quota =
        SharedQuota::redis(format!("redis://{}", listener.local_addr().unwrap()), rate.to_string());
    tokio::spawn(async move {
        let (mut client, mut server) =
            (listener.accept().await?.0, TcpStream::connect(address).await?);
        let ((mut requests, mut to_client), (mut replies, mut to_server)) =
            (client.split(), server.split());
        let forward = async {
            let mut bytes = [0; 4096];
            while let length @ 1.. = requests.read(&mut bytes).await? {
                sleep(delay).await;
                to_server.write_all(&bytes[..length]).await?;
            }
            Ok(())
        };
        tokio::try_join!(forward, tokio::io::copy(&mut replies, &mut to_client))
    });
    RateLimitLayer::new(rate, SECOND).shared(quota.unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_busy_process_gets_the_whole_quota_at_a_round_trip_of_30_ms() {
    let redis = Redis::start();
    for rate in [10, 50, 1000] {
        let layer = far_limit(&redis, rate, SECOND * 30 / 1000).await;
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
    let (layer, began) = (far_limit(&redis, 100, SECOND / 100).await, Instant::now());
    let call = async |n: u32| {
        sleep_until(began + SECOND * n / 500).await;
        timeout(SECOND / 5, layer.acquire(Options::new())).await.is_ok()
    };
    let admitted = join_all((0..1500).map(call)).await;
    let in_last_two_seconds = admitted[500..].iter().filter(|is_admitted| **is_admitted).count();
    assert!((180..=210).contains(&in_last_two_seconds), "{in_last_two_seconds}");
}
