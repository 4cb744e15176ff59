//! `ServerPolicy`. Most tests call a router in memory, on the paused clock.

mod config;
mod faults;
mod rates;
mod slots;
mod sockets;

use std::convert::Infallible;

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, Request},
    response::Response,
    routing::{get, post},
};
use futures::{StreamExt, stream};
use http::{StatusCode, request::Parts};
use taskwright::{
    Options,
    http::{ServerConfig, ServerPolicy},
};
use tower::ServiceExt;

use crate::support::*;

fn config(toml: &str) -> ServerConfig {
    toml::from_str(toml).unwrap()
}

fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name)?.to_str().ok()
}

/// A policy that takes each option, and the plan, from the header of that name.
fn policy(toml: &str) -> ServerPolicy {
    let options_of = |request: &Parts| {
        let options = Options::new()
            .cost(header(request, "cost").map_or(1, |cost| cost.parse().unwrap()))
            .priority(header(request, "priority").map_or(0, |number| number.parse().unwrap()));
        match header(request, "key") {
            Some(key) => options.key(key),
            None => options,
        }
    };
    let policy = ServerPolicy::new("api", config(toml), options_of).unwrap();
    policy.plan(|request| header(request, "plan").map(str::to_owned))
}

fn routes() -> Router {
    let chunks = || stream::repeat(Ok::<_, Infallible>(Bytes::from_static(&[0; 64 << 10])));
    let events = || stream::repeat(()).then(|()| after(secs(100), Ok::<_, Infallible>("event")));
    let status = async |Path(status): Path<u16>| StatusCode::from_u16(status).unwrap();
    Router::new()
        .route("/", get("hello"))
        .route("/status/{status}", get(status))
        .route("/sleep/{millis}", get(|Path(millis)| after(ms(millis), "awake")))
        .route("/upload", post(async |body: Bytes| body.len().to_string()))
        .route("/endless", get(async move || Body::from_stream(chunks())))
        .route("/events", get(async move || Body::from_stream(events())))
        .route("/hang", get(std::future::pending::<()>))
        .route("/panic", get(async || -> () { panic!("a secret") }))
}

/// The routes under a policy.
#[derive(Clone)]
struct App(Router);

impl App {
    fn under(policy: &ServerPolicy) -> Self {
        Self(routes().layer(policy.clone()).with_state(()))
    }

    async fn send(&self, path: &str, headers: &[(&str, &str)]) -> Response {
        let request =
            headers.iter().fold(Request::get(path), |it, (name, value)| it.header(*name, *value));
        self.0.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap()
    }

    async fn get(&self, path: &str, key: &str) -> Response {
        self.send(path, &[("key", key)]).await
    }

    /// Sends so many requests for `/` one after another, and returns how many were served.
    async fn served(&self, requests: usize, headers: &[(&str, &str)]) -> usize {
        let mut served = 0;
        for _ in 0..requests {
            served += usize::from(self.send("/", headers).await.status() == 200);
        }
        served
    }

    /// Makes requests that never end by themselves.
    async fn occupy(&self, keys: &[&'static str]) {
        for &key in keys {
            let app = self.clone();
            tokio::spawn(async move { app.get("/hang", key).await });
        }
        settle().await;
    }
}

fn number<B>(response: &http::Response<B>, name: &str) -> Option<u64> {
    Some(response.headers().get(name)?.to_str().unwrap().parse().unwrap())
}

/// The limit, what remains, and the seconds until the reset.
fn rate_headers<B>(response: &http::Response<B>) -> Option<[u64; 3]> {
    let [limit, remaining, reset] = ["limit", "remaining", "reset"]
        .map(|name| number(response, &format!("x-ratelimit-{name}")));
    Some([limit?, remaining?, reset?])
}

/// The status and `Retry-After`.
fn refusal<B>(response: &http::Response<B>) -> (u16, Option<u64>) {
    (response.status().as_u16(), number(response, "retry-after"))
}

fn running(policy: &ServerPolicy) -> usize {
    policy.snapshot().layers().last().unwrap().running().unwrap()
}
