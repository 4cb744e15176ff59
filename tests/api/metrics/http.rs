//! The monitors of the server's layer and the middleware, on one request that passes both.

use axum::{Router, http::StatusCode, routing::get};
use reqwest_middleware::ClientBuilder;
use taskwright::{http::ServerLayer, layer::RateLimitLayer};

use super::{monitor::monitored, *};
use crate::examples::support::{loopback_client, serve};

#[tokio::test]
async fn a_5xx_is_an_error_on_both_sides_and_a_429_is_a_refusal_only_to_the_server() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let limit = ServerLayer::new(RateLimitLayer::new(1, secs(3600)).burst(3).queue_limit(0));
    let router =
        Router::new().route("/ok", get("hello")).route("/down", get(StatusCode::BAD_GATEWAY));
    let url = serve(router.layer(limit.named("server"))).await.unwrap();
    let api = Executor::named("client")
        .tokio()
        .with_retry(Backoff::default().max_attempts(2).sleep(ms(1)));
    let http = ClientBuilder::new(loopback_client().unwrap())
        .with(api.with_monitor().into_middleware())
        .build();
    for (path, status) in [("ok", 200), ("down", 502), ("ok", 429)] {
        assert_eq!(http.get(format!("{url}{path}")).send().await.unwrap().status(), status);
    }
    let expected = [
        "attempt_duration error client 3",
        "attempt_duration error server 2",
        "attempt_duration ok client 1",
        "attempt_duration ok server 1",
        "call_duration error client 2",
        "call_duration error server 2",
        "call_duration ok client 1",
        "call_duration ok server 1",
        "call_duration refused server 1",
        "queue_wait rate_limit server 3",
        "refused_total rate_limit rate_limited server 1",
    ];
    let without_seconds = |line: &String| match line.starts_with("refused") {
        true => line.clone(),
        false => line.rsplit_once(' ').unwrap().0.to_owned(),
    };
    assert_eq!(Vec::from_iter(monitored(&recorder).iter().map(without_seconds)), expected);
}
