//! A ready-made stack for a server.
//!
//! From the outside in, a request passes a monitor, a deadline, its client's rate limit, and a
//! concurrency limit with a share for each client. The rate comes before the slots, so that a flood is
//! refused before it takes a place in the queue.
//!
//! These are the limits that the public layers have too, but here they are one service. axum clones a
//! service for each request, and a stack of layers would count a reference for each of them.

mod config;
mod rate;
mod rate_headers;
mod service;
mod settings;
mod shared;
mod slots;

use std::{fmt, sync::Arc};

use http::{Response, request::Parts};
use tower_layer::Layer;

pub use self::config::{Plan, ServerConfig};
use self::{service::PolicyService, shared::Shared};
use crate::{
    Fault, Options, Unset, http::ConfigError, snapshot::ExecutorSnapshot, util::clone_fields,
};

/// Limits for an axum or tonic server, under which one client cannot harm the others.
///
/// ```
/// use axum::{Router, routing::get};
/// use taskwright::{Options, http::{ServerConfig, ServerPolicy}};
///
/// let mut config = ServerConfig::default();
/// config.rate = Some("100/min".parse()?);
/// let limits = ServerPolicy::new("api", config, |request| {
///     let key = request.headers.get("x-api-key").and_then(|key| key.to_str().ok());
///     Options::new().key(key.unwrap_or("anonymous"))
/// })?;
/// let router: Router = Router::new().route("/", get("hello")).layer(limits);
/// # Ok::<_, taskwright::http::ConfigError>(())
/// ```
///
/// <div class="warning">
///
/// Check a key before this layer. Otherwise a client can make up a new one for each request.
///
/// </div>
///
/// [`ServerConfig`] has the settings. The policy answers these requests itself, with an empty body:
///
/// | When | Status | gRPC code | [`Reason`](crate::Reason) |
/// |---|---|---|---|
/// | the client is over its rate | 429 | `ResourceExhausted` | `RateLimited` |
/// | the client held all the slots that it may, and none came free in time | 429 | `ResourceExhausted` | `QueueFull` |
/// | all slots were taken, and none came free in time | 503 | `ResourceExhausted` | `Shed` |
/// | the `timeout` passes | 504 | `DeadlineExceeded` | |
/// | the handler panics | 500 | `Internal` | |
///
/// Every 429 and 503 has `Retry-After`, a handler's own too. It is 1 if the wait is not known. A refusal
/// for the rate also has the exact wait in `Retry-After-Ms`.
///
/// A response to a client with a rate has the following headers. They do not replace a lower
/// `X-RateLimit-Remaining`, as from the policy of one route. A 403 has none if nothing remains, since
/// clients would take that for a 429.
///
/// | Header | Value |
/// |---|---|
/// | `X-RateLimit-Limit` | the burst |
/// | `X-RateLimit-Remaining` | what was left of it after this request |
/// | `X-RateLimit-Reset` | the seconds from now until all of it is back |
///
/// A request waits for a slot for up to a second, or half of `timeout` if that is less. Once the queue
/// has not been empty for that long, a tenth of it is allowed. A free slot goes to the highest
/// priority, and then to the client that holds the fewest.
///
/// A body of over 64 KiB or of unknown length keeps its slot until the server has taken its last
/// piece, or has taken none for `body_idle_timeout` because the client does not read. So streams that
/// stay open, such as server-sent events, count for as long as they last: give their routes a policy of
/// their own. It warns once if a request waits while they hold over half of the slots. A connection
/// that was upgraded, as for a WebSocket, has no body: limit those with a
/// [throttle's permits](crate::layer::ThrottleLayer::try_acquire).
///
/// The policy keeps only a SHA-256 of each key, which is also what its snapshot and Redis show. Each
/// rate remembers up to 100,000 clients. Beyond that, it forgets the one that is nearest to having its
/// whole burst again.
///
/// Clones share their config and their state. It has a [monitor](crate::layer::MonitorLayer). It has
/// no breaker, since one client's failures would open that for all.
#[must_use]
pub struct ServerPolicy<F = Unset> {
    shared: Arc<Shared>,
    /// `None` if no function was given, so that clones count no reference for it.
    on_fault: Option<Arc<F>>,
    // These functions are boxed, so that the policy's type can be named in a struct field.
    options_of: Arc<OptionsOf>,
    plan_of: Option<Arc<PlanOf>>,
}

type OptionsOf = dyn Fn(&Parts) -> Options + Send + Sync;
type PlanOf = dyn Fn(&Parts) -> Option<String> + Send + Sync;

impl ServerPolicy {
    /// A policy with these settings. `name` is the `executor` label of its metrics and events.
    ///
    /// `options_of` says whose request it is, with [`Options::key`]. A request with no key has no rate
    /// limit, and only the limit on all requests at once. It may also give a
    /// [`priority`](Options::priority), and a [`cost`](Options::cost) that counts against the rate. If it
    /// panics, the response is a 500.
    ///
    /// # Errors
    ///
    /// A setting is 0, or contradicts another.
    pub fn new(
        name: impl Into<String>,
        config: ServerConfig,
        options_of: impl Fn(&Parts) -> Options + Send + Sync + 'static,
    ) -> Result<Self, ConfigError> {
        config.check()?;
        Ok(Self {
            shared: Arc::new(Shared::new(name.into(), config)),
            on_fault: None,
            options_of: Arc::new(options_of),
            plan_of: None,
        })
    }

    /// Lets `f` make the response to a fault, as [`ServerLayer::on_fault`](super::ServerLayer::on_fault)
    /// does. The head that it is given has the headers above, and they are added to a response that
    /// lacks them.
    ///
    /// ```
    /// # use taskwright::{Options, http::{ServerConfig, ServerPolicy}};
    /// use axum::{Json, response::IntoResponse};
    ///
    /// let limits = ServerPolicy::new("api", ServerConfig::default(), |_| Options::new())?;
    /// let layer = limits.clone().on_fault(|_fault, head| (head, Json("try later")).into_response());
    /// # Ok::<_, taskwright::http::ConfigError>(())
    /// ```
    ///
    /// This changes the policy's type, so call it on the clone that goes to the router.
    pub fn on_fault<B, F: Fn(Fault, Response<()>) -> Response<B>>(self, f: F) -> ServerPolicy<F> {
        let Self { shared, options_of, plan_of, .. } = self;
        ServerPolicy { shared, on_fault: Some(Arc::new(f)), options_of, plan_of }
    }
}

impl<F> ServerPolicy<F> {
    /// Picks one of the config's [`plans`](ServerConfig::plans) for each request that has a key. With
    /// `None`, the config's own `rate` applies.
    ///
    /// ```
    /// # use taskwright::{Options, http::{ServerConfig, ServerPolicy}};
    /// /// Earlier middleware puts this into the request's extensions.
    /// struct Account {
    ///     id: u64,
    ///     plan: Option<String>,
    /// }
    ///
    /// let limits = ServerPolicy::new("api", ServerConfig::default(), |request| {
    ///     request.extensions.get().map_or(Options::new(), |it: &Account| Options::new().key(it.id))
    /// })?
    /// .plan(|request| request.extensions.get::<Account>()?.plan.clone());
    /// # Ok::<_, taskwright::http::ConfigError>(())
    /// ```
    ///
    /// A name that the config lacks counts as `None`, and logs one warning. Each plan counts a client's
    /// requests separately, so a client that changes its plan begins with a full burst.
    pub fn plan(self, f: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self { plan_of: Some(Arc::new(f)), ..self }
    }

    /// Keeps each client's tokens in Redis, so that all replicas of the server have one rate limit for
    /// it. This holds for every clone, and for the plans of a later reload. The limits on requests at
    /// once stay each replica's own.
    ///
    /// While Redis is down, each replica allows a client its whole rate, unless the quota was given a
    /// [`fallback`](crate::layer::SharedQuota::fallback).
    ///
    /// The name in Redis is made of the quota's, the policy's and the plan's, so several policies can
    /// be given one quota.
    ///
    /// # Panics
    ///
    /// If it is shared already.
    #[cfg(feature = "redis")]
    #[track_caller]
    pub fn shared(self, quota: crate::layer::SharedQuota) -> Self {
        self.shared.share(quota);
        self
    }

    /// Replaces the settings, for every clone. Spent tokens stay spent, up to the new burst.
    /// Requests in flight keep their slots, and the timeouts that they began with.
    ///
    /// # Errors
    ///
    /// As for [`new`](ServerPolicy::new). Nothing has changed then.
    pub fn reload(&self, config: ServerConfig) -> Result<(), ConfigError> {
        config.check()?;
        self.shared.reload(config);
        Ok(())
    }

    /// How many requests run and wait, and which clients have the most. See
    /// [`snapshot`](crate::snapshot).
    pub fn snapshot(&self) -> ExecutorSnapshot {
        self.shared.snapshot()
    }
}

clone_fields!([F] ServerPolicy<F> { shared, on_fault, options_of, plan_of });

impl<F> fmt::Debug for ServerPolicy<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerPolicy")
            .field("name", &self.shared.name)
            .field("config", &self.shared.settings().config)
            .finish_non_exhaustive()
    }
}

impl<S, F> Layer<S> for ServerPolicy<F> {
    type Service = PolicyService<S, F>;

    fn layer(&self, service: S) -> Self::Service {
        PolicyService::new(service, self.clone())
    }
}
