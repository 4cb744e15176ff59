//! The client: plain methods on reqwest, and one stack that all of them share.

use std::time::Duration;

use reqwest::{RequestBuilder, Response, Url};
use serde::Deserialize;
use taskwright::{
    Backoff, DynExecutor, Executor,
    layer::{RateLimitLayer, ThrottleLayer},
};
use tracing::warn;

use super::error::ApiError;

#[derive(Debug, Deserialize)]
pub struct User {
    pub id: u64,
    pub name: String,
}

/// Clones share the limits.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    api: DynExecutor<ApiError>,
}

impl Client {
    /// A call ends within 5 s: with its last error if the next wait would not fit, or as `TimedOut`
    /// if the time runs out in a queue or in a request.
    pub fn new(http: reqwest::Client) -> Self {
        let backoff = Backoff::default()
            .forever()
            .sleep(Duration::from_millis(200))
            .when(ApiError::is_transient)
            .delay_from(ApiError::retry_after)
            .on_retry(|attempt, error: &ApiError, wait| warn!(attempt, ?wait, "retrying: {error}"));
        let api = Executor::tokio()
            .with_rate_limit(RateLimitLayer::new(10, Duration::from_secs(1)).per_key())
            .with_throttle(ThrottleLayer::new(None).per_key(2))
            .with_retry(backoff) // outside the limits, so that retries keep to them too
            .with_deadline(Duration::from_secs(5))
            .into_dyn();
        Self { http, api }
    }

    pub async fn user(&self, host: &Url, id: u64) -> Result<User, ApiError> {
        let get =
            || async { Ok(send(self.http.get(format!("{host}users/{id}"))).await?.json().await?) };
        self.api.task().key(host.authority()).run(get).await
    }

    pub async fn page(&self, host: &Url, path: &str) -> Result<String, ApiError> {
        let get =
            || async { Ok(send(self.http.get(format!("{host}{path}"))).await?.text().await?) };
        self.api.task().key(host.authority()).run(get).await
    }

    /// Gives the order's number. It is sent `once`: an order that failed may still have been taken.
    pub async fn order(&self, host: &Url, item: &str) -> Result<u64, ApiError> {
        let post = || async {
            Ok(send(self.http.post(format!("{host}orders")).json(item)).await?.json().await?)
        };
        self.api.task().key(host.authority()).once().run(post).await
    }
}

async fn send(request: RequestBuilder) -> Result<Response, ApiError> {
    let response = request.send().await?;
    if response.status().is_success() { Ok(response) } else { Err(ApiError::of(&response)) }
}
