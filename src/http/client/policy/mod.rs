//! A ready-made stack for a reqwest client.

mod attempt;
mod call;
mod config;
mod event;
mod failure;
mod history;
mod host;
mod hosts;
mod idle_timeout;
mod layers;
mod leave_queue;
mod prefetch;
mod retry;
mod shared;

use std::{fmt, sync::Arc};

use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Next};

use self::shared::Shared;
pub use self::{
    config::ClientConfig,
    event::{Attempts, RetryEvent},
};
use crate::{
    AnyError, Options, Verdict,
    http::ConfigError,
    layer::{BreakerLayer, RateLimitLayer},
    snapshot::ExecutorSnapshot,
    telemetry::DEFAULT_NAME,
};

/// Retries, timeouts and limits for a reqwest client, in one line.
///
/// ```
/// use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
/// use taskwright::http::ClientPolicy;
///
/// fn client() -> ClientWithMiddleware {
///     ClientBuilder::new(reqwest::Client::new()).with(ClientPolicy::default()).build()
/// }
/// ```
///
/// [`ClientConfig`] has the settings. All of the following is kept for each host and port:
///
/// | When the host | The policy |
/// |---|---|
/// | fails, or cannot be reached | retries after 0.25 s, doubling to 4 s, with jitter. Retries queue so that they stay near 1.2 times the recent successes plus 2 a second. First attempts do not wait for them |
/// | answers 429 | finds the rate that it takes, as [`RateLimitLayer::adaptive`] does |
/// | throttles a request and names a wait | holds back all its requests for that time, up to 120 s. Once it has had to find a rate, `Retry-After: 1` delays only that request. A call that has no time for the wait gets the response |
/// | gets slower under load, or times out | allows fewer requests at once, as [`AdaptiveLayer`](crate::layer::AdaptiveLayer) does |
/// | has only failed for 10 s, and at least 10 times | opens its [breaker](Self::breaker), and probes every 2 s. A call goes on trying the breaker for as long as it would have retried |
///
/// The rules of [`Middleware`](super::Middleware) say what counts as a failure, and which requests
/// are safe to repeat. Unlike there, a streamed body is retried too, if it has a `Content-Length` of
/// up to 1 MiB. A multipart form usually has.
///
/// When retries run out or are refused, you get the last response or error. A call that has neither
/// ends with a [`Fault`](crate::Fault), which [`fault`](super::fault()) finds. A call leaves any queue
/// as `TimedOut` once it has too little time left to be served, which is usually a sixth of it. In
/// the queues, a retry has a priority that is 1 higher, or 2 in the second half of its call's time. One
/// that was told to wait for a fraction of a second is higher by the number of its attempts.
///
/// A response's body of over 64 KiB, or of unknown length, counts towards `max_concurrency` until it
/// has been read or dropped.
///
/// A [`key`](Options::key) in a request's options takes the place of its host. A host is forgotten
/// after a minute with no request. Beyond 100,000 hosts at once, new ones share the limits of one.
///
/// Clones share their config and their state. It has a [monitor](crate::layer::MonitorLayer).
#[derive(Clone)]
#[must_use]
pub struct ClientPolicy {
    shared: Arc<Shared>,
    // The functions are boxed, so that the policy's type can be named in a struct field.
    classify: Option<Arc<Classify>>,
    on_retry: Option<Arc<OnRetry>>,
    options: Options,
    rate_limit: Option<Arc<RateLimitLayer>>,
}

type Classify = dyn Fn(&Response) -> Option<Verdict> + Send + Sync;
type OnRetry = dyn Fn(&RetryEvent<'_>) + Send + Sync;

impl ClientPolicy {
    /// A policy with these settings. `name` is the `executor` label of its metrics and events.
    ///
    /// # Errors
    ///
    /// A setting is 0, or contradicts another.
    pub fn new(name: impl Into<String>, config: ClientConfig) -> Result<Self, ConfigError> {
        config.check()?;
        Ok(Self {
            shared: Arc::new(Shared::new(name.into(), config)),
            classify: None,
            on_retry: None,
            options: Options::new(),
            rate_limit: None,
        })
    }

    /// Judges responses by your own rules. `None` leaves a response to the usual ones.
    ///
    /// ```
    /// use taskwright::{Verdict, http::ClientPolicy};
    ///
    /// let policy = ClientPolicy::default().classify(|response| match response.status().as_u16() {
    ///     409 => Some(Verdict::Failed(None)), // Retry it.
    ///     500 => Some(Verdict::Answered),     // Do not.
    ///     _ => None,
    /// });
    /// ```
    ///
    /// To judge by the body, add middleware after the policy that reads it, and puts a [`Verdict`]
    /// into the response's extensions.
    pub fn classify(
        self,
        f: impl Fn(&Response) -> Option<Verdict> + Send + Sync + 'static,
    ) -> Self {
        Self { classify: Some(Arc::new(f)), ..self }
    }

    /// Shows `f` each retry as its wait begins. If `f` panics, that is logged and changes nothing.
    ///
    /// ```
    /// # use taskwright::http::ClientPolicy;
    /// let policy = ClientPolicy::default().on_retry(|retry| {
    ///     eprintln!("attempt {} to {} gave {:?}", retry.attempt(), retry.host(), retry.status());
    /// });
    /// ```
    pub fn on_retry(self, f: impl Fn(&RetryEvent<'_>) + Send + Sync + 'static) -> Self {
        Self { on_retry: Some(Arc::new(f)), ..self }
    }

    /// Sets the options of every request. An [`Options`] among a request's extensions adds to them,
    /// and wins where both set the same thing.
    ///
    /// ```
    /// # use taskwright::{Options, http::ClientPolicy};
    /// // The POSTs of this API only search, so they are safe to retry.
    /// let policy = ClientPolicy::default().options(Options::new().repeatable());
    /// ```
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Uses any rate limit in place of the config's `rate`, such as one that is weighted, joined or
    /// shared. It is one limit for all hosts, unless it is [`per_key`](RateLimitLayer::per_key). The
    /// policy still slows down after a 429, except for the calls that wait in this limit by then.
    pub fn rate_limit(self, layer: RateLimitLayer) -> Self {
        Self { rate_limit: Some(self.shared.adopt(layer)), ..self }
    }

    /// Replaces the settings, for every clone. Open breakers stay open, and spent tokens stay spent.
    /// Calls in flight keep the timeouts and attempts that they began with.
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new). Nothing has changed then.
    pub fn reload(&self, config: ClientConfig) -> Result<(), ConfigError> {
        config.check()?;
        self.shared.reload(config);
        Ok(())
    }

    /// The breaker, to read or force its state. Its keys are hosts with their ports. Calls that
    /// already wait for a rate's token are still sent after it opens.
    ///
    /// ```
    /// # let policy = taskwright::http::ClientPolicy::default();
    /// policy.breaker().for_key("api.example.org:443").force_open();
    /// ```
    pub fn breaker(&self) -> BreakerLayer {
        BreakerLayer::clone(&self.shared.breaker).judged_by(AnyError)
    }

    /// What is waiting where, and for which hosts. See [`snapshot`](crate::snapshot).
    pub fn snapshot(&self) -> ExecutorSnapshot {
        self.shared.snapshot(self.rate_limit.as_deref())
    }
}

/// The default [`ClientConfig`], under the name `default`.
impl Default for ClientPolicy {
    fn default() -> Self {
        Self::new(DEFAULT_NAME, ClientConfig::default()).expect("the defaults are valid")
    }
}

impl fmt::Debug for ClientPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientPolicy")
            .field("name", &self.shared.name)
            .field("config", &self.shared.config())
            .finish_non_exhaustive()
    }
}

#[async_trait::async_trait]
impl reqwest_middleware::Middleware for ClientPolicy {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        let (call, options) = call::Call::new(self, request, extensions, next);
        let outcome = call.run(options).await;
        call.result(outcome)
    }
}
