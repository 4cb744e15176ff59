//! What a server pays: requests through an axum router in memory, from many tasks, under a deadline,
//! a rate for each API key and a concurrency limit that sheds. Under `ServerPolicy`, and under its peer,
//! each response also has the three `X-RateLimit` headers.

use std::{
    future::{Ready, ready},
    num::NonZero,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axum::{
    BoxError, Router,
    body::{Body, to_bytes},
    error_handling::HandleErrorLayer,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode},
    response::Response,
    routing::get,
};
use futures::future::Either;
use governor::middleware::{StateInformationMiddleware, StateSnapshot};
use taskwright::{
    Options,
    http::{ServerConfig, ServerLayer, ServerPolicy},
    layer::{DeadlineLayer, OptionsLayer, RateLimitLayer, ThrottleLayer},
};
use tower::{Service, ServiceBuilder, limit::GlobalConcurrencyLimitLayer};

use crate::{
    instructions::row_of,
    stack::{SLOTS, TIMEOUT},
    support::{time_main, two_workers},
};

const TASKS: usize = 64;

/// Enough for each of the 50,000 keys to come twice.
const REQUESTS: usize = TASKS * 1600;

/// The rate and the burst of each key. No key reaches it, so nothing is refused.
const PER_SECOND: u32 = 1_000_000;

fn api_key(headers: &HeaderMap) -> &str {
    let key = headers.get("x-api-key").and_then(|value| value.to_str().ok());
    key.unwrap_or("anonymous")
}

fn routes() -> Router {
    Router::new().route("/", get(|| async { "hello" }))
}

fn ours() -> Router {
    let rate = RateLimitLayer::new(PER_SECOND, Duration::from_secs(1)).burst(PER_SECOND);
    let shedding =
        ThrottleLayer::new(SLOTS).shed(Duration::from_millis(5), Duration::from_millis(100));
    let limits = ServiceBuilder::new()
        .layer(DeadlineLayer::new(TIMEOUT))
        .layer(OptionsLayer::new(|request: &Request| {
            Options::new().key(api_key(request.headers()))
        }))
        .layer(rate.per_key().queue_limit(0))
        .layer(shedding);
    routes().layer(ServerLayer::new(limits))
}

fn ours_with_headers() -> Router {
    let mut config = ServerConfig::default();
    config.timeout = TIMEOUT;
    config.max_concurrency = SLOTS;
    config.rate = Some(format!("{PER_SECOND}/s").parse().unwrap());
    let policy = ServerPolicy::new("api", config, |it| Options::new().key(api_key(&it.headers)));
    routes().layer(policy.unwrap())
}

/// A keyed governor as a tower service, written by hand so that its future needs no box.
#[derive(Clone)]
struct Governed<S> {
    inner: S,
    limiter: Arc<governor::DefaultKeyedRateLimiter<String>>,
}

impl<S: Service<Request, Error = BoxError>> Service<Request> for Governed<S> {
    type Response = S::Response;
    type Error = BoxError;
    type Future = Either<S::Future, Ready<Result<S::Response, BoxError>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match self.limiter.check_key(&api_key(request.headers()).to_owned()) {
            Ok(()) => Either::Left(self.inner.call(request)),
            Err(_) => Either::Right(ready(Err("over the rate limit".into()))),
        }
    }
}

/// The same, with the headers.
#[derive(Clone)]
struct GovernedWithHeaders<S> {
    inner: S,
    limiter: Arc<governor::DefaultKeyedRateLimiter<String, StateInformationMiddleware>>,
}

impl<S> Service<Request> for GovernedWithHeaders<S>
where
    S: Service<Request, Response = Response, Error = BoxError>,
{
    type Response = Response;
    type Error = BoxError;
    type Future = Either<AddHeaders<S::Future>, Ready<Result<Response, BoxError>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match self.limiter.check_key(&api_key(request.headers()).to_owned()) {
            Ok(state) => Either::Left(AddHeaders { inner: self.inner.call(request), state }),
            Err(_) => Either::Right(ready(Err("over the rate limit".into()))),
        }
    }
}

#[pin_project::pin_project]
struct AddHeaders<F> {
    #[pin]
    inner: F,
    state: StateSnapshot,
}

impl<F: Future<Output = Result<Response, BoxError>>> Future for AddHeaders<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.inner.poll(cx).map_ok(|mut response| {
            let (quota, remaining) = (this.state.quota(), this.state.remaining_burst_capacity());
            let limit = quota.burst_size().get();
            let reset = (quota.replenish_interval() * (limit - remaining)).as_secs_f64().ceil();
            let headers = response.headers_mut();
            headers.insert(const { HeaderName::from_static("x-ratelimit-limit") }, limit.into());
            headers.insert(
                const { HeaderName::from_static("x-ratelimit-remaining") },
                remaining.into(),
            );
            headers.insert(
                const { HeaderName::from_static("x-ratelimit-reset") },
                (reset as u64).into(),
            );
            response
        })
    }
}

fn quota() -> governor::Quota {
    governor::Quota::per_second(NonZero::new(PER_SECOND).unwrap())
}

/// The routes under tower's timeout, load-shed and concurrency limit, with this service for the rate.
macro_rules! under_tower {
    ($governed:ident, $limiter:expr) => {{
        let limiter = Arc::new($limiter);
        let limits = ServiceBuilder::new()
            .layer(HandleErrorLayer::new(|_: BoxError| async { StatusCode::SERVICE_UNAVAILABLE }))
            .timeout(TIMEOUT)
            .layer_fn(move |inner| $governed { inner, limiter: Arc::clone(&limiter) })
            .load_shed()
            .layer(GlobalConcurrencyLimitLayer::new(SLOTS));
        routes().layer(limits)
    }};
}

fn peer() -> Router {
    under_tower!(Governed, governor::RateLimiter::keyed(quota()))
}

fn peer_with_headers() -> Router {
    under_tower!(GovernedWithHeaders, governor::RateLimiter::keyed(quota()).with_middleware())
}

async fn send_all(router: Router, keys: &'static [HeaderValue]) {
    // As `axum::serve` does. Without it, axum would apply the layers anew for each request.
    let router: Router = router.with_state(());
    let tasks = (0..TASKS).map(|task| {
        let mut router = router.clone();
        tokio::spawn(async move {
            for number in (task..REQUESTS).step_by(TASKS) {
                let mut request = Request::new(Body::empty());
                request.headers_mut().insert("x-api-key", keys[number % keys.len()].clone());
                let response = router.call(request).await.unwrap();
                assert_eq!(response.status(), StatusCode::OK);
                assert_eq!(to_bytes(response.into_body(), 100).await.unwrap(), "hello");
            }
        })
    });
    for task in Vec::from_iter(tasks) {
        task.await.unwrap();
    }
}

/// Static values, whose clones count no reference that the threads would contend for.
fn api_keys(count: usize) -> &'static [HeaderValue] {
    let key = |number| HeaderValue::from_static(format!("key-{number:020}").leak());
    Vec::from_iter((0..count).map(key)).leak()
}

pub fn run() {
    let runtime = &two_workers();
    let row = |name, count, ours: fn() -> Router, peer: fn() -> Router| {
        if crate::support::selected(name) {
            let keys = api_keys(count);
            let time = |router| time_main(runtime, REQUESTS, send_all(router, keys));
            row_of(REQUESTS, name, Some(1.1), || time(ours()), || time(peer()));
        }
    };
    row("server, 10 keys: ServerLayer / tower, governor", 10, ours, peer);
    row("server, 50,000 keys: ServerLayer / tower, governor", 50_000, ours, peer);
    let (ours, peer) = (ours_with_headers, peer_with_headers);
    row("server, 10 keys: ServerPolicy / tower, governor", 10, ours, peer);
    row("server, 50,000 keys: ServerPolicy / tower, governor", 50_000, ours, peer);
}
