//! The monitors of the two layers for servers, and of the two kinds of client middleware.

use axum::{
    Router,
    http::{Request, StatusCode},
    routing::get,
};
use reqwest_middleware::ClientBuilder;
use taskwright::{
    Options,
    http::{ClientConfig, ClientPolicy, ServerLayer, ServerPolicy},
    layer::RateLimitLayer,
};

use super::{monitor::monitored, *};
use crate::{
    examples::support::{loopback_client, serve},
    http::mock::Mock,
};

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

#[tokio::test(start_paused = true)]
async fn a_client_policy_times_its_calls_and_attempts_under_its_name() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let policy = ClientPolicy::new("client", ClientConfig::default()).unwrap();
    let http = Mock::statuses(|nth| if nth < 3 { 503 } else { 200 }).behind(policy.clone());
    http.get("http://127.0.0.1/").send().await.unwrap();
    policy.breaker().force_open();
    http.get("http://127.0.0.1/").send().await.unwrap_err();

    let lines = monitored(&recorder);
    for expected in [
        "attempt_duration error client 2",
        "attempt_duration ok client 1",
        "call_duration ok client 1",
        "call_duration refused client 1",
        "refused_total breaker circuit_open client 1",
    ] {
        assert!(lines.iter().any(|line| line.starts_with(expected)), "{expected}: {lines:#?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_policy_tells_a_clients_refusals_from_the_servers() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let config = toml::from_str("max_concurrency = 2\nrate = '2/h'").unwrap();
    let policy = ServerPolicy::new("server", config, |request| {
        assert!(request.uri != "/panic");
        Options::new().key(request.uri.path())
    });
    let router = Router::new().fallback(|| after(secs(5), "hello")).layer(policy.unwrap());
    let ask = |path| router.clone().oneshot(Request::get(path).body(String::new()).unwrap());
    futures::future::join_all(["/ada", "/ada", "/ada", "/bob", "/eve", "/panic"].map(ask)).await;

    let lines = monitored(&recorder);
    for expected in [
        "attempt_duration ok server 2 10",
        "call_duration error server 1",
        "call_duration ok server 2 10",
        "call_duration refused server 3",
        "refused_total rate_limit rate_limited server 1",
        "refused_total throttle queue_full server 1",
        "refused_total throttle shed server 1",
    ] {
        assert!(lines.iter().any(|line| line.starts_with(expected)), "{expected}: {lines:#?}");
    }
}
