use std::{convert::Infallible, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    response::Redirect,
    routing::{any, get},
};
use futures::{StreamExt, future::BoxFuture, stream};
use http::{Extensions, Method, StatusCode, header::RETRY_AFTER};
use reqwest::{Request, Response, Url};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Error, Next};
use taskwright::{
    Backoff, Executor, Fault, Options, RetryBudget,
    http::Middleware,
    layer::{BreakerLayer, BreakerState, HedgeLayer, RateLimitLayer, ThrottleLayer},
};
use tokio::net::TcpSocket;

use crate::{
    examples::{
        support::{loopback_client, serve},
        troubled::{Trouble, Troubled},
    },
    support::*,
};

fn client(middleware: Middleware) -> ClientWithMiddleware {
    ClientBuilder::new(loopback_client().unwrap()).with(middleware).build()
}

fn quick() -> Backoff {
    Backoff::default().sleep(ms(1))
}

fn retrying() -> ClientWithMiddleware {
    client(Executor::tokio().with_retry(quick()).into_middleware())
}

fn fault_of(error: Error) -> Fault {
    let Error::Middleware(error) = error else { panic!("not a fault: {error}") };
    error.downcast().unwrap()
}

/// Counts the requests that come to it.
async fn server() -> (Url, Count) {
    let endless = || stream::once(async { Ok::<_, Infallible>("more") }).chain(stream::pending());
    let wait =
        async |Path(wait): Path<String>| (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, wait)]);
    let slow_at_first = async |State(requests): State<Count>| match requests.get() {
        1 => std::future::pending().await,
        _ => "quick",
    };
    let requests = Count::default();
    let counted = requests.clone();
    let router = Router::new()
        .route("/text", get(([("x-kind", "greeting")], "hello")))
        .route("/endless", get(async move || Body::from_stream(endless())))
        .route("/wait/{wait}", any(wait))
        .route("/hang", any(std::future::pending::<()>))
        .route("/slow-at-first", get(slow_at_first))
        .route(
            "/to/{*path}",
            any(async |Path(path): Path<String>| Redirect::to(&format!("/{path}"))),
        )
        .layer(tower::util::MapRequestLayer::new(move |request| (counted.hit(), request).1))
        .with_state(requests.clone());
    (serve(router).await.unwrap(), requests)
}

#[tokio::test]
async fn a_request_is_repeated_only_if_that_is_safe() {
    type Change = fn(reqwest_middleware::RequestBuilder) -> reqwest_middleware::RequestBuilder;
    let stream: Change = |request| request.body(reqwest::Body::wrap("text".to_owned()));
    let rows: [(Method, Change, [usize; 3]); 9] = [
        (Method::GET, |request| request, [3, 3, 3]),
        (Method::PUT, |request| request.body("text"), [3, 3, 3]),
        (Method::POST, |request| request.body("text"), [1, 1, 3]),
        (Method::PATCH, |request| request, [1, 1, 3]),
        (Method::POST, |request| request.header("Idempotency-Key", "7"), [3, 3, 3]),
        (Method::POST, |request| request.with_extension(Options::new().repeatable()), [3, 3, 3]),
        (Method::POST, |request| request.with_extension(Options::new().priority(1)), [1, 1, 3]),
        (Method::GET, |request| request.with_extension(Options::new().once()), [1, 1, 3]),
        (Method::PUT, stream, [1, 1, 1]),
    ];
    for (row, (method, change, expected)) in rows.into_iter().enumerate() {
        let troubles = [Trouble::Status(503), Trouble::Close, Trouble::Status(429)];
        for (trouble, expected) in troubles.into_iter().zip(expected) {
            let server = Troubled::start(move |_| Some(trouble)).await;
            let outcome = change(retrying().request(method.clone(), server.url)).send().await;
            let last =
                outcome.map_or(Trouble::Close, |last| Trouble::Status(last.status().as_u16()));
            assert_eq!((last, server.requests.get()), (trouble, expected), "row {row}");
        }
    }
}

#[tokio::test]
async fn a_post_that_times_out_is_sent_once() {
    let (url, requests) = server().await;
    let http =
        client(Executor::tokio().with_timeout(ms(500)).with_retry(quick()).into_middleware());
    let error = http.post(format!("{url}hang")).send().await.unwrap_err();
    assert_eq!((fault_of(error), requests.get()), (Fault::TimedOut, 1));
    let error = retrying().post(format!("{url}hang")).timeout(ms(500)).send().await.unwrap_err();
    assert_eq!((error.is_timeout(), requests.get()), (true, 2));
}

#[tokio::test]
async fn a_post_that_cannot_connect_is_tried_again_unless_its_body_is_a_stream() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}/", socket.local_addr().unwrap());
    for (body, expected) in [("text".into(), 2), (reqwest::Body::wrap("text".to_owned()), 0)] {
        let retries = Count::default();
        let counted = retries.clone();
        let backoff = quick().on_retry(move |_, _: &Error, _| _ = counted.hit());
        let http = client(Executor::tokio().with_retry(backoff).into_middleware());
        let post = http.post(&url).body(body).with_extension(Options::new().priority(1));
        assert!(post.send().await.unwrap_err().is_connect());
        assert_eq!(retries.get(), expected);
    }
}

#[tokio::test]
async fn a_429_after_a_redirect_does_not_repeat_the_post_that_was_taken() {
    let (url, requests) = server().await;
    let response = retrying().post(format!("{url}to/wait/0")).send().await.unwrap();
    assert_eq!((response.status().as_u16(), requests.get()), (429, 2));

    fn check<'a>(
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> BoxFuture<'a, Result<Response, Error>> {
        Box::pin(async { Ok(next.run(request, extensions).await?.error_for_status()?) })
    }
    let checking = ClientBuilder::from_client(retrying()).with(check).build();
    checking.post(format!("{url}to/wait/0")).send().await.unwrap_err();
    assert_eq!(requests.get(), 4);
}

#[tokio::test]
async fn a_429_that_a_get_meets_after_a_redirect_to_another_host_pauses_its_key() {
    let busy = format!("{}wait/600", server().await.0);
    let url = serve(Router::new().route("/", get(Redirect::to(&busy)))).await.unwrap();
    let rate = RateLimitLayer::new(10, secs(1)).burst(10).per_key();
    let http = client(Executor::tokio().with_rate_limit(rate.clone()).into_middleware());
    assert_eq!(http.get(url.clone()).send().await.unwrap().status(), 429);
    assert!(rate.try_acquire(Options::new().key(url.authority())).is_err());
}

#[tokio::test]
async fn a_bad_url_a_404_and_a_loop_of_redirects_are_not_retried_and_open_no_breaker() {
    let breaker = BreakerLayer::new().consecutive(1);
    let http = client(
        Executor::tokio().with_breaker(breaker.clone()).with_retry(quick()).into_middleware(),
    );
    assert!(http.get("gopher://127.0.0.1/").send().await.unwrap_err().is_builder());
    for trouble in [Trouble::Status(404), Trouble::RedirectLoop] {
        let server = Troubled::start(move |_| Some(trouble)).await;
        _ = http.get(server.url).send().await;
        assert_eq!(server.requests.get(), 1);
    }
    assert_eq!(breaker.state(), BreakerState::Closed);
}

#[tokio::test]
async fn a_breaker_opens_for_the_host_and_port_that_fails() {
    let breaker = BreakerLayer::new().consecutive(2).per_key();
    let http = client(Executor::tokio().with_breaker(breaker.clone()).into_middleware());
    let (down, up) =
        (Troubled::start(|_| Some(Trouble::Status(500))).await, Troubled::start(|_| None).await);
    for _ in 0..2 {
        assert_eq!(http.get(down.url.clone()).send().await.unwrap().status(), 500);
    }
    assert_eq!(fault_of(http.get(down.url.clone()).send().await.unwrap_err()), Fault::CircuitOpen);
    assert_eq!(breaker.for_key(down.url.authority()).state(), BreakerState::Open);
    assert_eq!(http.get(up.url).send().await.unwrap().status(), 200);
    let own_key = http.get(down.url).with_extension(Options::new().key("other"));
    assert_eq!(own_key.send().await.unwrap().status(), 500);
}

#[tokio::test]
async fn a_retry_after_that_names_no_wait_leaves_the_schedule_and_that_of_a_year_stands() {
    for (wait, expected, longest_pause) in [
        ("0", 3, None),
        ("-1", 3, None),
        ("Tue, 01 Dec 2020 10:00:00 GMT", 3, None),
        ("soon", 3, None),
        ("31536000", 1, Some(secs(120))),
    ] {
        let ((url, requests), rate) =
            (server().await, RateLimitLayer::new(10, secs(1)).burst(10).per_key());
        let api = Executor::tokio().with_rate_limit(rate.clone()).with_retry(quick().sleep(ms(20)));
        let (outcome, took) =
            timed(client(api.into_middleware()).get(format!("{url}wait/{wait}")).send()).await;
        assert_eq!((outcome.unwrap().status().as_u16(), requests.get()), (429, expected), "{wait}");
        assert!(expected == 1 || took >= ms(60), "{wait}: {took:?}");
        let pause: Option<Duration> = rate
            .try_acquire(Options::new().key(url.authority()))
            .err()
            .and_then(|no| no.retry_after());
        assert!(
            pause.is_some() == longest_pause.is_some() && pause <= longest_pause,
            "{wait}: {pause:?}"
        );
    }
}

#[tokio::test]
async fn the_slot_is_held_until_the_body_is_read_broken_or_dropped() {
    let ((url, _), throttle) = (server().await, ThrottleLayer::new(1));
    let http = client(Executor::tokio().with_throttle(throttle.clone()).into_middleware());
    let taken = || throttle.snapshot().running().unwrap();

    let mut endless = http.get(format!("{url}endless")).send().await.unwrap();
    assert_eq!((endless.chunk().await.unwrap().unwrap(), taken()), ("more".into(), 1));
    drop(endless);
    assert_eq!(taken(), 0);

    let mut text = http.get(format!("{url}text")).send().await.unwrap();
    assert_eq!(taken(), 1);
    while text.chunk().await.unwrap().is_some() {}
    assert_eq!(taken(), 0);

    let _head = http.head(format!("{url}text")).send().await.unwrap();
    let _empty = http.get(format!("{url}nowhere")).send().await.unwrap();
    assert_eq!(taken(), 0);

    let server = Troubled::start(|_| Some(Trouble::CutBody)).await;
    let mut cut = http.get(server.url).send().await.unwrap();
    while cut.chunk().await.is_ok() {}
    assert_eq!(taken(), 0);
}

#[tokio::test]
async fn a_response_that_holds_a_slot_is_otherwise_unchanged() {
    let ((url, _), http) =
        (server().await, client(Executor::tokio().with_throttle(1).into_middleware()));
    let response = http.get(format!("{url}to/text")).send().await.unwrap();
    assert_eq!(response.url().as_str(), format!("{url}text"));
    assert_eq!(response.headers()["x-kind"], "greeting");
    assert_eq!(response.remote_addr().unwrap().port(), url.port().unwrap());
    assert_eq!(response.content_length(), Some(5));
    assert_eq!(response.text().await.unwrap(), "hello");

    let response = http.get(format!("{url}endless")).timeout(ms(500)).send().await.unwrap();
    assert!(response.text().await.unwrap_err().is_timeout());
}

#[tokio::test]
async fn a_hedge_sends_a_second_get_and_its_loser_holds_no_slot() {
    let ((url, requests), throttle) = (server().await, ThrottleLayer::new(2));
    let hedge = HedgeLayer::after(ms(300)).budget(RetryBudget::new(1.0, 0));
    let http = client(
        Executor::tokio().with_throttle(throttle.clone()).with_hedge(hedge).into_middleware(),
    );
    let _response = http.get(format!("{url}slow-at-first")).send().await.unwrap();
    assert_eq!((requests.get(), throttle.snapshot().running()), (2, Some(1)));
}

#[tokio::test]
async fn later_middleware_runs_for_each_attempt_and_its_extensions_come_back() {
    fn mark<'a>(
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> BoxFuture<'a, Result<Response, Error>> {
        let attempt = extensions.get::<Count>().unwrap().hit();
        extensions.insert(attempt);
        next.run(request, extensions)
    }
    let server = Troubled::start(|nth| (nth == 1).then_some(Trouble::Status(503))).await;
    let (http, mut extensions) =
        (ClientBuilder::from_client(retrying()).with(mark).build(), Extensions::new());
    extensions.insert(Count::default());
    http.execute_with_extensions(Request::new(Method::GET, server.url), &mut extensions)
        .await
        .unwrap();
    assert_eq!(extensions.get(), Some(&2_usize));
}

#[tokio::test]
async fn after_shutdown_a_request_is_refused() {
    let (api, (url, requests)) = (Executor::tokio(), server().await);
    let http = client(api.clone().into_middleware());
    api.shutdown().await;
    assert_eq!(
        (fault_of(http.get(url).send().await.unwrap_err()), requests.get()),
        (Fault::Closed, 0)
    );
}

#[tokio::test]
async fn a_hedge_doubles_a_request_that_changes_something_only_if_it_is_marked_repeatable() {
    let hedge = HedgeLayer::after(ms(10)).budget(RetryBudget::new(1.0, 9));
    let http = client(Executor::tokio().with_hedge(hedge).with_timeout(secs(1)).into_middleware());
    let sent = async |(method, options)| {
        let (url, requests) = server().await;
        let request = http.request(method, format!("{url}hang")).header("Idempotency-Key", "7");
        request.with_extension::<Options>(options).send().await.unwrap_err();
        requests.get()
    };
    let rows = [
        (Method::POST, Options::new()),
        (Method::DELETE, Options::new()),
        (Method::POST, Options::new().repeatable()),
    ];
    assert_eq!(futures::future::join_all(rows.map(sent)).await, [1, 1, 2]);
}
