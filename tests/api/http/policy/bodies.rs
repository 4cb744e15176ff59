use axum::{Router, routing::post};
use futures::{StreamExt, future::join_all, stream};
use http::StatusCode;
use reqwest::multipart::{Form, Part};
use reqwest_middleware::ClientBuilder;

use super::*;
use crate::{
    examples::support::{loopback_client, serve},
    http::mock::*,
    support::{Events, Log, after, ms, secs, timed},
};

/// Its body has three chunks, 2 s apart, and then stalls.
fn stalling(status: u16) -> Mock {
    let chunks = || stream::iter(["a", "b", "c"]).then(|chunk| after(secs(2), chunk));
    Mock::new(move |_, _| async move {
        reply(status).map(|_| streamed(chunks().chain(stream::pending())))
    })
}

#[tokio::test(start_paused = true)]
async fn a_body_that_gives_nothing_for_too_long_fails_and_frees_its_slot() {
    let http =
        stalling(200).behind(policy("body_idle_timeout = 3\nmax_concurrency = 1\ntimeout = 1"));
    let mut response = http.get(URL).send().await.unwrap();
    for expected in ["a", "b", "c"] {
        after(secs(60), ()).await;
        assert_eq!(response.chunk().await.unwrap().unwrap(), expected, "a slow reader is not idle");
    }
    assert_eq!(get(&http, URL).await, Err(Fault::TimedOut), "it holds the slot");
    let (error, took) = timed(response.chunk()).await;
    let error = error.unwrap_err();
    assert_eq!((error.is_timeout(), fault(&error), took), (true, Some(&Fault::TimedOut), secs(3)));
    assert!(response.chunk().await.is_err(), "it must not look complete");
    assert_eq!(get(&http, URL).await, Ok((200, 1)));
}

#[tokio::test(start_paused = true)]
async fn a_failure_whose_body_stalls_just_before_the_timeout_is_not_lost() {
    let mock = Mock::new(|_, _| after(ms(900), reply(503).map(|_| streamed(stream::pending()))));
    assert_eq!(get(&mock.behind(policy("timeout = 1")), URL).await, Ok((503, 1)));
}

#[tokio::test(start_paused = true)]
async fn the_time_to_read_a_short_upload_is_not_part_of_an_attempt() {
    let http = Mock::statuses(|nth| if nth == 1 { 503 } else { 200 }).behind(policy(""));
    let slow = streamed(stream::once(after(secs(15), "abc")));
    let request = http.put(URL).header("content-length", 3).body(slow);
    assert_eq!(summary(request.send().await), Ok((200, 2)));
}

#[tokio::test(start_paused = true)]
async fn a_failure_whose_body_stalls_is_retried_and_can_still_be_read() {
    let http = stalling(503).behind(policy("max_attempts = 2\nbody_idle_timeout = 3"));
    let (response, took) = timed(http.get(URL).send()).await;
    assert!(took < secs(1), "{took:?}");
    let mut response = response.unwrap();
    for expected in ["a", "b", "c"] {
        assert_eq!(response.chunk().await.unwrap().unwrap(), expected);
    }
    assert!(response.chunk().await.unwrap_err().is_timeout());
}

#[tokio::test(start_paused = true)]
async fn small_responses_can_be_collected_unread_and_long_ones_draw_a_warning() {
    let events = Events::capture();
    let collect = async |mock: Mock| {
        let http = mock.behind(policy("max_concurrency = 2"));
        join_all((0..5).map(|_| http.get(URL).send())).await.iter().flatten().count()
    };
    assert_eq!((collect(Mock::statuses(|_| 200)).await, events.mistakes().len()), (5, 0));
    assert_eq!(collect(stalling(200)).await, 2);
    events.assert_count(1, &["unread_bodies", "max_concurrency"]);
}

#[tokio::test]
async fn a_streamed_body_is_sent_again_if_it_has_a_length_of_up_to_one_mebibyte() {
    let received = Log::new();
    let log = received.clone();
    let busy = async move |body: axum::body::Bytes| {
        log.push(body);
        (StatusCode::TOO_MANY_REQUESTS, "busy")
    };
    let url = serve(Router::new().route("/", post(busy))).await.unwrap();
    let http =
        ClientBuilder::new(loopback_client().unwrap()).with(policy("max_attempts = 2")).build();
    let form = |length| Form::new().text("name", "ada").part("file", Part::bytes(vec![7; length]));

    assert_eq!(
        summary(http.post(url.clone()).multipart(form(1_000_000)).send().await),
        Ok((429, 2))
    );
    let bodies = received.get();
    assert!(bodies[0].len() > 1_000_000 && bodies[0] == bodies[1]);
    assert_eq!(summary(http.post(url.clone()).multipart(form(1 << 20)).send().await), Ok((429, 1)));
    let unknown_length = streamed(stream::iter(["a", "b"]));
    assert_eq!(summary(http.post(url).body(unknown_length).send().await), Ok((429, 1)));
    assert_eq!(received.get().last().unwrap(), "ab");
}

#[tokio::test]
async fn a_response_is_otherwise_unchanged_and_a_retry_uses_the_same_connection() {
    use axum::extract::ConnectInfo;
    let peers = Log::new();
    let log = peers.clone();
    let handler = async move |ConnectInfo(peer): ConnectInfo<std::net::SocketAddr>| {
        log.push(peer);
        let status = if log.get().len() == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::OK };
        (status, [("x-kind", "greeting")], "hello".repeat(5000))
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = Router::new()
        .fallback(handler)
        .into_make_service_with_connect_info::<std::net::SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());

    let http = ClientBuilder::new(loopback_client().unwrap()).with(policy("")).build();
    let response = http.get(format!("http://{address}/page?q=1")).send().await.unwrap();
    assert_eq!(response.url().as_str(), format!("http://{address}/page?q=1"));
    assert_eq!(response.headers()["x-kind"], "greeting");
    assert_eq!((response.remote_addr(), response.content_length()), (Some(address), Some(25_000)));
    assert_eq!(response.text().await.unwrap(), "hello".repeat(5000));
    assert_eq!(peers.get(), [peers.get()[0]; 2]);
}

#[tokio::test]
async fn a_requests_own_timeout_is_always_a_fault() {
    let url = serve(Router::new().fallback(std::future::pending::<()>)).await.unwrap();
    let http = ClientBuilder::new(loopback_client().unwrap()).with(policy("")).build();
    for _ in 0..10 {
        assert_eq!(
            summary(http.get(url.clone()).timeout(ms(20)).send().await),
            Err(Fault::TimedOut)
        );
    }
}
