//! `ClientPolicy` and the seven layers of docs/overload.md against a real nginx, beside reqwest-retry
//! with 3 retries.
//!
//! These need nginx and take real time: `cargo test --test nginx -- --ignored --nocapture`.

mod server;
#[path = "../../examples/support/mod.rs"]
mod support;

use std::time::Duration;

use futures::{StreamExt, future::join_all, stream};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use server::Nginx;
use taskwright::{
    Backoff, Executor,
    http::{ClientPolicy, Middleware},
    layer::{AdaptiveLayer, BreakerLayer, HedgeLayer, RateLimitLayer},
};
use tokio::time::sleep;

const CALLS: u32 = 400;
const WORKERS: usize = 16;

async fn is_lost(http: &ClientWithMiddleware, url: &str) -> bool {
    !http.get(url).send().await.is_ok_and(|response| response.status() == 200)
}

async fn batch(http: &ClientWithMiddleware, nginx: &mut Nginx) -> Vec<bool> {
    let url = &format!("http://{}/", nginx.address);
    stream::iter(0..CALLS).map(|_| is_lost(http, url)).buffer_unordered(WORKERS).collect().await
}

/// Makes 50 calls a second, and stops nginx for 2 s among them.
async fn restart(http: &ClientWithMiddleware, nginx: &mut Nginx) -> Vec<bool> {
    let url = &format!("http://{}/", nginx.address);
    let calls = join_all((0..CALLS).map(async |n| {
        sleep(Duration::from_millis(20) * n).await;
        is_lost(http, url).await
    }));
    let restart = async {
        sleep(Duration::from_secs(2)).await;
        nginx.stop();
        sleep(Duration::from_secs(2)).await;
        nginx.run().await;
    };
    tokio::join!(calls, restart).0
}

fn seven_layers() -> Middleware {
    let (ms, secs) = (Duration::from_millis, Duration::from_secs);
    Executor::tokio()
        .with_timeout(secs(1))
        .with_rate_limit(RateLimitLayer::new(500, secs(1)))
        .with_adaptive_limit(AdaptiveLayer::new(1..=200).shed(ms(50), ms(500)))
        .with_breaker(BreakerLayer::new().min_outage(secs(10)))
        .with_hedge(HedgeLayer::at_percentile(0.95))
        .with_retry(Backoff::default().max_attempts(6).sleep(ms(250)).jitter(0.5))
        .with_deadline(secs(15))
        .into_middleware()
}

/// Runs the three clients at once, each against an nginx of its own.
async fn compare(
    name: &str,
    limits: &str,
    load: impl AsyncFn(&ClientWithMiddleware, &mut Nginx) -> Vec<bool>,
) {
    let builder = || ClientBuilder::new(support::loopback_client().unwrap());
    let backoff = ExponentialBackoff::builder().build_with_max_retries(3);
    let peer = RetryTransientMiddleware::new_with_policy(backoff);
    let mut runs = Vec::new();
    for builder in [
        builder().with(ClientPolicy::default()),
        builder().with(seven_layers()),
        builder().with(peer),
    ] {
        runs.push((builder.build(), Nginx::start(limits).await));
    }
    let lost = join_all(runs.iter_mut().map(async |(http, nginx)| {
        load(http, nginx).await.into_iter().filter(|is_lost| *is_lost).count()
    }));
    let [policy, layers, peer] = lost.await[..] else { unreachable!() };
    println!(
        "{name}: of {CALLS} calls, the policy lost {policy}, the layers {layers} and reqwest-retry {peer}"
    );
    assert!(policy <= CALLS as usize / 50, "the policy lost over 2%");
    assert!(layers <= CALLS as usize / 5, "the layers lost much of the batch");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn limit_req_with_503() {
    compare("limit_req", "limit_req zone=rate;", batch).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn limit_req_with_a_burst() {
    compare("limit_req, burst of 10", "limit_req zone=rate burst=10 nodelay;", batch).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn limit_req_with_429() {
    compare("limit_req, 429", "limit_req zone=rate; limit_req_status 429;", batch).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn limit_conn() {
    compare("limit_conn", "limit_conn connections 4;", batch).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn stopped_for_two_seconds() {
    compare("stopped for 2 s", "", restart).await;
}
