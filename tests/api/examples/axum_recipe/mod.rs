//! "An axum service" of docs/recipes.md, on real sockets.

include!("page.rs");

use axum::{
    http::StatusCode,
    response::{Sse, sse::Event},
    routing::get,
};
use futures::{StreamExt, future::join_all, stream};
use reqwest::{Response, header::RETRY_AFTER};
use taskwright::CancellationToken;

use super::{
    assert_is_a_recipe,
    support::{loopback_client, serve},
};

/// Gives a way to ask for a path as a user. The streams of events last until `end`.
async fn start(end: CancellationToken) -> impl AsyncFn(&str, u32) -> Response {
    let events = async move || {
        let last = stream::once(end.cancelled_owned());
        Sse::new(last.map(|()| anyhow::Ok(Event::default().data("last"))))
    };
    let routes = Router::new()
        .route("/hello", get("hello"))
        .route("/broken", get(StatusCode::INTERNAL_SERVER_ERROR))
        .route("/events", get(events));
    let (url, http) = (serve(with_limits(routes)).await.unwrap(), loopback_client().unwrap());
    async move |path: &str, user: u32| {
        http.get(format!("{url}{path}")).header("x-api-key", user).send().await.unwrap()
    }
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    assert_is_a_recipe(include_str!("page.rs"));
}

#[tokio::test]
async fn a_client_that_asks_too_often_gets_429() {
    let ask = start(CancellationToken::new()).await;
    let responses = join_all((0..90).map(|_| ask("hello", 1))).await;
    let limited = responses.iter().find(|response| response.status() != 200).unwrap();
    assert!(limited.status() == 429 && limited.headers()[RETRY_AFTER] == "1");
    assert_eq!(ask("hello", 2).await.status(), 200);
}

#[tokio::test]
async fn streams_of_events_count_until_they_end_and_overload_gets_503() {
    let end = CancellationToken::new();
    let ask = start(end.clone()).await;
    let streams = join_all((0..100).map(|user| ask("events", user))).await;
    assert_eq!(ask("hello", 0).await.status(), 503);
    end.cancel();
    for stream in streams {
        assert_eq!(stream.text().await.unwrap(), "data: last\n\n");
    }
    assert_eq!(ask("hello", 0).await.status(), 200);
}

#[tokio::test]
async fn a_handlers_500s_open_the_breaker() {
    let ask = start(CancellationToken::new()).await;
    for user in 0..20 {
        assert_eq!(ask("broken", user).await.status(), 500);
    }
    let refused = ask("hello", 0).await;
    assert!(refused.status() == 503 && refused.headers().contains_key(RETRY_AFTER));
}
