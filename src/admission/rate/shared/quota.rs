//! Where a shared limit keeps its tokens.

use std::{fmt, io, sync::Arc};

use redis::{Client, IntoConnectionInfo, io::tcp::TcpSettings};
use url::Url;

const DEFAULT_FALLBACK: f64 = 0.1;

/// A name in Redis, under which many processes have one rate limit. Give it to
/// [`RateLimitLayer::shared`](crate::layer::RateLimitLayer::shared).
///
/// ```
/// use std::time::Duration;
/// use taskwright::layer::{RateLimitLayer, SharedQuota};
///
/// # fn main() -> std::io::Result<()> {
/// let quota = SharedQuota::redis("redis://127.0.0.1:6379", "chat-tokens")?.fallback(0.3);
/// let tokens = RateLimitLayer::new(200_000, Duration::from_secs(60)).weighted().shared(quota);
/// # Ok(()) }
/// ```
///
/// - **Shared** are the tokens of each key, `charge`, `refund` and pauses. Processes that wait take
///   turns. The line, priorities, queue limits and `set_rate` are each process's own.
/// - **Leases.** A process takes the tokens of up to 10 ms at a time, or more for calls that wait
///   while the burst holds them. It gives back what it has not used in 50 ms. So a span may admit
///   the calls of 50 ms more, and a pause or a charge may take that long to reach the others. Add
///   two round trips if Redis is far away. The same goes for a limit that `and` has joined to it.
/// - **If Redis fails**, or takes over 250 ms, the process logs one warning and goes on at its
///   [`fallback`](Self::fallback) share. It tries Redis again twice a second. What it settles or
///   pauses meanwhile is not shared.
/// - **Processes that disagree** on the rate each pay for their calls at their own. The total is
///   then between the lowest rate and the highest. The same goes for the burst.
/// - **`try_acquire` cannot wait for Redis.** It goes by what the process last heard, and pays
///   afterwards. The rate holds, but each process may spend one burst before it hears of the
///   others. Prefer `acquire` with `queue_limit(0)`, which waits only for Redis's answer, and
///   asks at least once a second while it refuses.
///
/// Only Redis's clock counts. It needs one Redis 5 or later, not a cluster. Its keys there begin with
/// `taskwright:v1:`, and expire once their burst is full or their pause is over.
#[derive(Clone)]
#[must_use]
pub struct SharedQuota {
    pub(super) client: Client,
    pub(super) url: Url,
    pub(super) name: Arc<str>,
    /// `None` if no [`fallback`](Self::fallback) was given.
    share: Option<f64>,
}

impl SharedQuota {
    /// The quota of this `name` at `url`: `redis://[[user]:password@]host[:port][/database]`, or
    /// `redis+unix:///path`. It connects at the first call, so a wrong host or password shows as the
    /// warning of a Redis that fails.
    ///
    /// For `rediss://`, also depend on `redis` 1 with one of its TLS features for tokio.
    ///
    /// # Errors
    ///
    /// `InvalidInput` with the cause, if the URL cannot be used. The error never repeats the URL.
    pub fn redis(url: impl AsRef<str>, name: impl Into<String>) -> io::Result<Self> {
        let invalid = |cause: &dyn fmt::Display| {
            io::Error::new(io::ErrorKind::InvalidInput, format!("invalid Redis URL: {cause}"))
        };
        let url = Url::parse(url.as_ref()).map_err(|error| invalid(&error))?;
        if redis::parse_redis_url(url.as_str()).is_none() {
            return Err(invalid(&"it must begin with redis://, rediss:// or redis+unix://"));
        }
        let settings = url.clone().into_connection_info().map_err(|error| invalid(&error))?;
        let settings = settings.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = Client::open(settings).map_err(|error| invalid(&error))?;
        Ok(Self { client, url, name: name.into().into(), share: None })
    }

    /// The share of the rate and of the burst that this process takes while Redis fails. One over
    /// the number of processes keeps the total. With 0, calls wait until Redis is back. Default: 0.1,
    /// or 1 under a `ServerPolicy`.
    ///
    /// # Panics
    ///
    /// If it is not from 0 to 1.
    #[track_caller]
    pub fn fallback(self, share: f64) -> Self {
        assert!((0.0..=1.0).contains(&share), "fallback must be from 0 to 1, got {share}");
        Self { share: Some(share), ..self }
    }

    pub(super) fn share(&self) -> f64 {
        self.share.unwrap_or(DEFAULT_FALLBACK)
    }

    /// Returns the quota for one rate of a server's policy. `label` has the names of the policy and of
    /// the plan.
    ///
    /// Unless it was given a fallback, that is the whole rate. A server's limit is a promise to its
    /// clients, who should not be refused because Redis is down.
    #[cfg(feature = "http")]
    pub(crate) fn for_server(&self, label: &str) -> Self {
        let name = format!("{}:{label}", self.name).into();
        Self { name, share: self.share.or(Some(1.0)), ..self.clone() }
    }
}

/// It leaves out the URL, which may hold a password.
impl fmt::Debug for SharedQuota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedQuota")
            .field("name", &self.name)
            .field("fallback", &self.share())
            .finish_non_exhaustive()
    }
}
