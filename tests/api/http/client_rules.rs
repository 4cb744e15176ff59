//! What holds both for `into_middleware` and for `ClientPolicy`.

use std::{io, sync::Arc};

use axum::{Router, routing::any};
use futures::{future::BoxFuture, stream};
use http::{Extensions, Method, StatusCode, header::RETRY_AFTER};
use reqwest::{Body, Request, Response};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Error, Next};
use taskwright::{
    Backoff, Executor, Fault, RetryBudget, Verdict,
    http::{ClientConfig, ClientPolicy, fault},
    layer::{BreakerLayer, BreakerState, HedgeLayer},
};
use tokio::net::TcpListener;

use super::mock::{Mock, reply, streamed};
use crate::{
    examples::{
        support::{loopback_client, serve},
        troubled::{Trouble, Troubled},
    },
    support::*,
};

type Sent<'a> = BoxFuture<'a, Result<Response, Error>>;

/// A client that makes up to 3 attempts, with one slot, and counts them.
struct Subject {
    builder: ClientBuilder,
    attempts: Count,
    /// That of `into_middleware` opens after a given number of failures in a row.
    breaker: BreakerLayer,
}

struct Counter(Count);

#[async_trait::async_trait]
impl reqwest_middleware::Middleware for Counter {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        self.0.hit();
        next.run(request, extensions).await
    }
}

fn subjects_over(client: &reqwest::Client, opens_after: u32) -> [Subject; 2] {
    let breaker = BreakerLayer::new().consecutive(opens_after);
    let stack = Executor::tokio()
        .with_throttle(1)
        .with_breaker(breaker.clone())
        .with_retry(Backoff::default().sleep(ms(1)))
        .with_deadline(secs(20));
    let mut config = ClientConfig::default();
    config.max_attempts = 3;
    config.max_concurrency = 1;
    let policy = ClientPolicy::new("api", config).unwrap();
    let builder = || ClientBuilder::new(client.clone());
    [(breaker, builder().with(stack.into_middleware())), (policy.breaker(), builder().with(policy))]
        .map(|(breaker, builder)| {
            let attempts = Count::default();
            Subject { builder: builder.with(Counter(attempts.clone())), attempts, breaker }
        })
}

fn subjects(opens_after: u32) -> [Subject; 2] {
    subjects_over(&loopback_client().unwrap(), opens_after)
}

#[tokio::test]
async fn a_post_with_an_api_key_from_later_middleware_is_retried_after_a_429() {
    fn add_key<'a>(
        mut request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> Sent<'a> {
        request.url_mut().query_pairs_mut().append_pair("api_key", "secret");
        next.run(request, extensions)
    }
    let busy = (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "0.01")]);
    let url = serve(Router::new().route("/", any(busy))).await.unwrap();
    for Subject { builder, attempts, breaker } in subjects(1) {
        let response =
            builder.with(add_key).build().post(format!("{url}?q=a b")).send().await.unwrap();
        assert_eq!((response.status().as_u16(), attempts.get()), (429, 3));
        assert_eq!(breaker.state(), BreakerState::Closed);
    }
}

#[tokio::test]
async fn a_status_that_later_middleware_has_wrapped_in_an_error_keeps_its_verdict() {
    fn wrap<'a>(request: Request, extensions: &'a mut Extensions, next: Next<'a>) -> Sent<'a> {
        use anyhow::Context;
        Box::pin(async {
            Ok(next.run(request, extensions).await?.error_for_status().context("loading")?)
        })
    }
    fn wrap_again<'a>(
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> Sent<'a> {
        use anyhow::Context;
        Box::pin(async { Ok(next.run(request, extensions).await.context("syncing")?) })
    }
    for (status, opens_after, expected) in [(404, 1, 1), (503, 9, 3)] {
        let server = Troubled::start(move |_| Some(Trouble::Status(status))).await;
        for Subject { builder, attempts, breaker } in subjects(opens_after) {
            let http = builder.with(wrap_again).with(wrap).build();
            let error = http.get(server.url.clone()).send().await.unwrap_err();
            assert_eq!((error.to_string(), attempts.get()), ("syncing".into(), expected));
            assert_eq!(breaker.state(), BreakerState::Closed);
        }
    }
}

fn count_in_extensions<'a>(
    request: Request,
    extensions: &'a mut Extensions,
    next: Next<'a>,
) -> Sent<'a> {
    *extensions.get_or_insert(0_u32) += 1;
    next.run(request, extensions)
}

async fn counted(http: &ClientWithMiddleware, url: &str) -> (Result<Response, Error>, Option<u32>) {
    let (request, mut extensions) =
        (Request::new(Method::GET, url.parse().unwrap()), Extensions::new());
    let outcome = http.execute_with_extensions(request, &mut extensions).await;
    (outcome, extensions.get().copied())
}

#[tokio::test]
async fn what_later_middleware_counts_in_the_extensions_is_carried_on_and_survives_an_error() {
    for trouble in [Trouble::Status(503), Trouble::Close] {
        let server = Troubled::start(move |_| Some(trouble)).await;
        for Subject { builder, .. } in subjects(9) {
            let (outcome, count) =
                counted(&builder.with(count_in_extensions).build(), server.url.as_str()).await;
            assert_eq!((outcome.is_err(), count), (trouble == Trouble::Close, Some(3)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_extensions_survive_a_timeout_and_those_of_a_hedge_are_the_winners() {
    for Subject { builder, attempts, .. } in subjects(9) {
        let http = builder.with(count_in_extensions).with(Mock::hanging()).build();
        let (outcome, count) = counted(&http, "http://127.0.0.1/").await;
        assert_eq!(fault(&outcome.unwrap_err()), Some(&Fault::TimedOut));
        assert_eq!(count, Some(attempts.get() as u32));
    }

    fn note_number<'a>(
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> Sent<'a> {
        let nth = extensions.get::<Count>().unwrap().hit();
        extensions.insert(nth);
        next.run(request, extensions)
    }
    let hedged =
        Executor::tokio().with_hedge(HedgeLayer::after(secs(1)).budget(RetryBudget::new(1.0, 9)));
    let mock = Mock::new(|_, nth| after(secs(if nth == 1 { 9 } else { 1 }), reply(200)));
    let builder = ClientBuilder::new(loopback_client().unwrap()).with(hedged.into_middleware());
    let (http, mut extensions) = (builder.with(note_number).with(mock).build(), Extensions::new());
    extensions.insert(Count::default());
    let request = Request::new(Method::GET, "http://127.0.0.1/".parse().unwrap());
    http.execute_with_extensions(request, &mut extensions).await.unwrap();
    assert_eq!(extensions.get(), Some(&2_usize));
}

#[tokio::test(start_paused = true)]
async fn a_verdict_in_the_extensions_of_a_response_is_obeyed() {
    for (status, verdict, expected) in
        [(200, Verdict::Failed(None), 3), (503, Verdict::Answered, 1)]
    {
        for Subject { builder, attempts, .. } in subjects(9) {
            let mock = Mock::new(move |_, _| async move {
                let mut reply = reply(status);
                reply.extensions_mut().insert(verdict);
                reply
            });
            let response =
                builder.with(mock).build().get("http://127.0.0.1/").send().await.unwrap();
            assert_eq!((response.status().as_u16(), attempts.get()), (status, expected));
        }
    }
}

#[tokio::test]
async fn an_untrusted_certificate_gets_one_attempt_and_is_no_failure_of_the_host() {
    let client = loopback_client().unwrap();
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = own.signing_key.serialize_der().try_into().unwrap();
    let provider = Arc::clone(rustls::crypto::CryptoProvider::get_default().unwrap());
    let config = rustls::ServerConfig::builder_with_provider(provider);
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![own.cert.der().clone()], key).unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            acceptor.accept(stream).await.unwrap_err();
        }
    });

    for Subject { builder, attempts, breaker } in subjects_over(&client, 1) {
        let error = builder.build().get(&url).send().await.unwrap_err();
        assert!(format!("{error:?}").contains("UnknownIssuer"), "{error:?}");
        assert_eq!((attempts.get(), breaker.state()), (1, BreakerState::Closed));
    }
}

#[tokio::test]
async fn a_refused_connection_is_retried_whatever_its_url_says() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}/certificate", socket.local_addr().unwrap());
    for Subject { builder, attempts, .. } in subjects(9) {
        assert!(builder.build().post(&url).send().await.unwrap_err().is_connect());
        assert_eq!(attempts.get(), 3);
    }
}

#[tokio::test]
async fn https_to_a_port_that_speaks_plain_http_gets_one_attempt() {
    let url = serve(Router::new()).await.unwrap().as_str().replace("http:", "https:");
    for Subject { builder, attempts, breaker } in subjects(1) {
        assert!(builder.build().get(&url).send().await.unwrap_err().is_connect());
        assert_eq!((attempts.get(), breaker.state()), (1, BreakerState::Closed));
    }
}

fn failing_upload() -> Body {
    Body::wrap_stream(stream::iter([Ok("some"), Err(io::Error::other("disk on fire"))]))
}

#[tokio::test]
async fn an_upload_that_fails_is_not_retried_and_is_no_failure_of_the_host() {
    let url = serve(Router::new().route("/", any(async |_: String| "thanks"))).await.unwrap();
    for length in [None, Some("100")] {
        for Subject { builder, attempts, breaker } in subjects(1) {
            let mut request = builder.build().put(url.clone()).body(failing_upload());
            if let Some(length) = length {
                request = request.header("content-length", length);
            }
            let error = request.send().await.unwrap_err();
            assert!(format!("{error:?}").contains("disk on fire"), "{error:?}");
            assert!(attempts.get() <= 1 && breaker.state() == BreakerState::Closed);
        }
    }
    let url = http2_server(None).await;
    for Subject { builder, attempts, breaker } in subjects_over(&http2_client(), 1) {
        builder.build().put(&url).body(failing_upload()).send().await.unwrap_err();
        assert_eq!((attempts.get(), breaker.state()), (1, BreakerState::Closed));
    }
}

#[tokio::test]
async fn a_post_is_not_repeated_when_a_second_request_of_later_middleware_cannot_connect() {
    fn audit<'a>(request: Request, extensions: &'a mut Extensions, next: Next<'a>) -> Sent<'a> {
        Box::pin(async move {
            let closed = tokio::net::TcpSocket::new_v4().unwrap();
            closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
            let audit_url = format!("http://{}/", closed.local_addr().unwrap());
            let response = next.run(request, extensions).await?;
            loopback_client()?.post(audit_url).send().await?;
            Ok(response)
        })
    }
    let server = Troubled::start(|_| None).await;
    for Subject { builder, attempts, .. } in subjects(9) {
        builder.with(audit).build().post(server.url.clone()).send().await.unwrap_err();
        assert_eq!(attempts.get(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_post_is_retried_if_later_middleware_rebuilds_its_response_and_calls_it_throttled() {
    fn judge_body<'a>(
        request: Request,
        extensions: &'a mut Extensions,
        next: Next<'a>,
    ) -> Sent<'a> {
        Box::pin(async {
            let body = next.run(request, extensions).await?.bytes().await?;
            let rebuilt = http::Response::builder().extension(Verdict::Throttled(None)).body(body);
            Ok(rebuilt.unwrap().into())
        })
    }
    for Subject { builder, attempts, .. } in subjects(1) {
        let http = builder.with(judge_body).with(Mock::statuses(|_| 200)).build();
        http.post("http://127.0.0.1/").send().await.unwrap();
        assert_eq!(attempts.get(), 3);
    }
}

fn http2_client() -> reqwest::Client {
    // This installs the provider of cryptography.
    loopback_client().unwrap();
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .http2_prior_knowledge()
        .build()
        .unwrap()
}

/// Serves HTTP/2, and resets every stream for `reason`. With none, it never answers.
async fn http2_server(reason: Option<h2::Reason>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut connection = h2::server::handshake(stream).await.unwrap();
                let mut open = Vec::new();
                while let Some(Ok((request, mut respond))) = connection.accept().await {
                    match reason {
                        Some(reason) => respond.send_reset(reason),
                        None => open.push((request, respond)),
                    }
                }
            });
        }
    });
    url
}

#[tokio::test]
async fn a_post_whose_http2_stream_is_refused_is_retried_but_not_one_that_is_reset() {
    let client = http2_client();
    let refusing = http2_server(Some(h2::Reason::REFUSED_STREAM)).await;
    let resetting = http2_server(Some(h2::Reason::INTERNAL_ERROR)).await;
    for (url, expected) in [(refusing, 3), (resetting, 1)] {
        for Subject { builder, attempts, .. } in subjects_over(&client, 9) {
            builder.build().post(&url).body("order").send().await.unwrap_err();
            assert_eq!(attempts.get(), expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_that_can_have_no_body_frees_its_slot_even_if_its_length_is_unknown() {
    // That is how reqwest's decoder leaves one that names a `Content-Encoding`.
    for (method, status) in [(Method::HEAD, 200), (Method::GET, 304)] {
        for Subject { builder, .. } in subjects(9) {
            let mock =
                Mock::new(
                    move |_, _| async move { reply(status).map(|_| streamed(stream::empty())) },
                );
            let http = builder.with(mock).build();
            let send = || http.request(method.clone(), "http://127.0.0.1/").send();
            let (_kept, second) = (send().await.unwrap(), send().await);
            assert_eq!(second.unwrap().status(), status);
        }
    }
}
