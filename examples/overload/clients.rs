//! The three clients. All have the same timeout for an attempt, and one retry.

use std::time::Duration;

use futures::{FutureExt, future::BoxFuture};
use taskwright::{Backoff, Executor, layer::AdaptiveLayer};
use tower::{ServiceBuilder, ServiceExt};
use tower_resilience::{
    circuitbreaker::CircuitBreakerLayer,
    retry::{RetryBudgetBuilder, RetryLayer},
    timelimiter::TimeLimiterLayer,
};

use crate::{
    http::Http,
    scenario::{ATTEMPTS, TIMEOUT, WORK},
};

pub struct Client {
    pub name: &'static str,
    /// Makes one call, and says whether it succeeded.
    pub call: Box<dyn Fn() -> BoxFuture<'static, bool>>,
}

impl Client {
    fn new<F, E>(name: &'static str, call: impl Fn() -> F + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        Self { name, call: Box::new(move || call().map(|outcome| outcome.is_ok()).boxed()) }
    }
}

fn retry_at_once() -> Backoff {
    Backoff::default().max_attempts(ATTEMPTS).sleep(Duration::ZERO)
}

pub fn plain(http: Http) -> Client {
    let get = Executor::tokio().with_timeout(TIMEOUT).with_retry(retry_at_once()).bind(Http::get);
    Client::new("timeout and retry", move || get.submit(http.clone()))
}

/// The order is the "Standard Stack" for API clients in its composition guide. The breaker is its
/// `fast_fail` preset, meant to "protect downstream services". The retry has its default budget,
/// and its default back-off of 100 ms, since the guide warns against retrying at once.
///
/// Its other remedies did worse here: the `standard` breaker stays open for 30 s, and the adaptive
/// limiters at their defaults hold back even the healthy load.
pub fn resilience(http: Http) -> anyhow::Result<Client> {
    let budget = RetryBudgetBuilder::new().token_bucket().build()?;
    let get = ServiceBuilder::new()
        .layer(RetryLayer::builder().max_attempts(ATTEMPTS as usize).budget(budget).build())
        .layer(CircuitBreakerLayer::fast_fail().build()?)
        .layer(TimeLimiterLayer::builder().timeout_duration(TIMEOUT).build())
        .service_fn(Http::get);
    Ok(Client::new("tower-resilience", move || get.clone().oneshot(http.clone())))
}

pub fn taskwright(http: Http) -> Client {
    let get = Executor::tokio()
        .with_timeout(TIMEOUT)
        // As the manual advises: half the usual time of a call, and five times it.
        .with_adaptive_limit(AdaptiveLayer::new(1..=200).shed(WORK / 2, WORK * 5))
        .with_retry(retry_at_once())
        .bind(Http::get);
    Client::new("taskwright", move || get.submit(http.clone()))
}
