use std::convert::Infallible;

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Request},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::{StreamExt, stream};
use http::{StatusCode, header::RETRY_AFTER};
use reqwest::Url;
use taskwright::{
    Backoff, Executor, Fault, Options, Reason, Refused, Scheduler, Verdict,
    http::ServerLayer,
    layer::{
        BreakerLayer, BreakerState, DeadlineLayer, OptionsLayer, RateLimitLayer, ThrottleLayer,
        TimeoutLayer,
    },
};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};

use crate::{
    examples::support::{loopback_client, serve},
    support::*,
};

fn routes() -> Router {
    let endless = || stream::once(async { Ok::<_, Infallible>("more") }).chain(stream::pending());
    let broken = || stream::iter([Ok("some"), Err("it broke")]);
    let status = async |Path(status): Path<u16>| {
        (StatusCode::from_u16(status).unwrap(), [(RETRY_AFTER, 60)], "text")
    };
    Router::new()
        .route("/status/{status}", get(status))
        .route("/endless", get(async move || Body::from_stream(endless())))
        .route("/broken", get(async move || Body::from_stream(broken())))
        .route("/hang", get(std::future::pending::<()>))
        .route("/panic", get(async || -> () { panic!("a secret") }))
}

async fn fetch(url: &Url, path: &str) -> reqwest::Response {
    loopback_client().unwrap().get(format!("{url}{path}")).send().await.unwrap()
}

/// The status, `Retry-After` and body.
async fn answer(url: &Url, path: &str) -> (u16, Option<u64>, String) {
    let response = fetch(url, path).await;
    let wait =
        response.headers().get(RETRY_AFTER).map(|wait| wait.to_str().unwrap().parse().unwrap());
    (response.status().as_u16(), wait, response.text().await.unwrap())
}

async fn is_free(throttle: &ThrottleLayer) {
    eventually("the slot is free", || throttle.snapshot().running() == Some(0)).await;
}

#[tokio::test]
async fn a_stream_keeps_its_slot_until_the_client_leaves() {
    let throttle = ThrottleLayer::new(2).queue_limit(0);
    let url = serve(routes().layer(ServerLayer::new(throttle.clone()))).await.unwrap();
    let mut streams = [fetch(&url, "endless").await, fetch(&url, "endless").await];
    assert_eq!(streams[0].chunk().await.unwrap().unwrap(), "more");
    assert_eq!(answer(&url, "status/200").await, (503, None, String::new()));
    drop(streams);
    is_free(&throttle).await;
    assert_eq!(answer(&url, "status/200").await.0, 200);
}

#[tokio::test]
async fn the_slot_is_free_after_a_whole_body_a_broken_one_a_head_and_a_client_that_gave_up() {
    let (throttle, client) = (ThrottleLayer::new(1), loopback_client().unwrap());
    let url = serve(routes().layer(ServerLayer::new(throttle.clone()))).await.unwrap();
    let unread = fetch(&url, "status/200").await;
    assert_eq!(unread.content_length(), Some(4));
    is_free(&throttle).await;
    let broken = async { client.get(format!("{url}broken")).send().await?.text().await };
    broken.await.unwrap_err();
    is_free(&throttle).await;
    let _head = client.head(format!("{url}endless")).send().await.unwrap();
    is_free(&throttle).await;
    let hung = tokio::spawn(client.get(format!("{url}hang")).send());
    eventually("it hangs", || throttle.snapshot().running() == Some(1)).await;
    hung.abort();
    is_free(&throttle).await;
}

#[tokio::test]
async fn a_rate_limit_answers_429_with_the_wait_for_that_clients_token() {
    for queue_limit in [Some(0), None] {
        let by_query = |request: &Request| Options::new().key(request.uri().query().unwrap());
        let limits = ServiceBuilder::new()
            .layer(DeadlineLayer::new(secs(5)))
            .layer(OptionsLayer::new(by_query))
            .layer(RateLimitLayer::new(1, secs(600)).per_key().queue_limit(queue_limit));
        let url = serve(routes().layer(ServerLayer::new(limits))).await.unwrap();
        assert_eq!(answer(&url, "status/200?ada").await.0, 200);
        let (status, wait, body) = answer(&url, "status/200?ada").await;
        assert!(
            status == 429 && matches!(wait, Some(590..=600)) && body.is_empty(),
            "{status} {wait:?}"
        );
        assert_eq!(answer(&url, "status/200?bob").await.0, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_waits_for_retry_after_is_served() {
    let router = routes().layer(ServerLayer::new(RateLimitLayer::new(1, ms(1500)).queue_limit(0)));
    let call = || router.clone().oneshot(Request::get("/status/200").body(Body::empty()).unwrap());
    assert_eq!(call().await.unwrap().status(), 200);
    assert_eq!(call().await.unwrap().headers()[RETRY_AFTER], "2");
    tokio::time::sleep(secs(2)).await;
    assert_eq!(call().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_handlers_500s_and_panics_open_the_breaker_and_no_message_reaches_the_client() {
    let breaker = BreakerLayer::new().consecutive(2).pause(secs(600));
    let url = serve(routes().layer(ServerLayer::new(breaker))).await.unwrap();
    assert_eq!(answer(&url, "status/500").await, (500, Some(60), "text".into()));
    assert_eq!(answer(&url, "panic").await, (500, None, String::new()));
    let (status, wait, _) = answer(&url, "status/200").await;
    assert!(status == 503 && matches!(wait, Some(590..=600)), "{status} {wait:?}");
}

#[tokio::test]
async fn a_handlers_4xx_pauses_nothing_and_opens_no_breaker() {
    let limits = ServiceBuilder::new()
        .layer(BreakerLayer::new().consecutive(1))
        .layer(RateLimitLayer::new(1, secs(1)).burst(10).queue_limit(0));
    let url = serve(routes().layer(ServerLayer::new(limits))).await.unwrap();
    for status in [429, 408, 404, 200] {
        assert_eq!(
            answer(&url, &format!("status/{status}")).await,
            (status, Some(60), "text".into())
        );
    }
}

#[tokio::test]
async fn a_timeout_answers_504_and_a_closed_scheduler_503() {
    let (jobs, breaker) = (Scheduler::builder().build(), BreakerLayer::new().consecutive(2));
    let limits = ServiceBuilder::new().layer(breaker.clone()).layer(TimeoutLayer::new(ms(500)));
    let router =
        routes().layer(ServerLayer::new(jobs.atomic_layer())).layer(ServerLayer::new(limits));
    let url = serve(router).await.unwrap();
    assert_eq!(answer(&url, "hang").await, (504, None, String::new()));
    jobs.close().await;
    assert_eq!(answer(&url, "status/200").await, (503, None, String::new()));
    assert_eq!(breaker.state(), BreakerState::Open);
}

#[tokio::test]
async fn on_fault_makes_the_response_from_the_fault_and_the_head() {
    let layer = ServerLayer::new(RateLimitLayer::new(1, secs(600)).queue_limit(0)).on_fault(
        |fault, head| {
            let reason = head.extensions().get().map(Refused::reason);
            assert_eq!((fault, reason), (Fault::Rejected, Some(Reason::RateLimited)));
            (head, Json("slow down")).into_response()
        },
    );
    let url = serve(routes().layer(layer)).await.unwrap();
    fetch(&url, "status/200").await;
    let (status, wait, body) = answer(&url, "status/200").await;
    assert_eq!((status, wait.is_some(), &*body), (429, true, "\"slow down\""));
}

#[tokio::test]
async fn a_panic_in_the_services_call_answers_500() {
    let service =
        service_fn(|()| -> std::future::Ready<Result<Response, Infallible>> { panic!("a secret") });
    let response = ServerLayer::new(ThrottleLayer::new(1)).layer(service).oneshot(()).await;
    assert_eq!(response.unwrap().status(), 500);
}

#[tokio::test]
async fn a_handlers_own_calls_have_the_deadline_and_share_no_verdict_or_slot() {
    let (breaker, inner) = (BreakerLayer::new().consecutive(1), ThrottleLayer::new(1));
    let api = Executor::tokio()
        .with_classifier(|_: &Outcome| Verdict::Failed(None))
        .with_throttle(inner.clone())
        .with_retry(Backoff::default().sleep(secs(3600)).max_sleep(secs(3600)));
    let handler = async move || api.run(|| async { Ok(7) }).await.unwrap().to_string();
    let limits = ServiceBuilder::new().layer(DeadlineLayer::new(secs(60))).layer(breaker.clone());
    let router = Router::new().route("/", get(handler)).layer(ServerLayer::new(limits));
    let response = router.oneshot(Request::new(Body::empty())).await.unwrap();
    assert_eq!((response.status().as_u16(), breaker.state()), (200, BreakerState::Closed));
    assert_eq!(inner.snapshot().running(), Some(0));
}

#[tokio::test]
async fn the_refusals_of_one_routes_own_limit_do_not_open_the_breaker_of_all() {
    let full = ServerLayer::new(ThrottleLayer::new(0).queue_limit(0))
        .on_fault(|_, _| StatusCode::SERVICE_UNAVAILABLE.into_response());
    let router = routes().route("/dear", get("text").layer(full));
    let url =
        serve(router.layer(ServerLayer::new(BreakerLayer::new().consecutive(1)))).await.unwrap();
    assert_eq!(answer(&url, "dear").await.0, 503);
    assert_eq!(answer(&url, "status/200").await.0, 200);
}
