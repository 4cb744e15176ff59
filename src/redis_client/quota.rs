//! A name in Redis, and the keys under it.

use std::{fmt, io, sync::Arc};

use super::{endpoint::Endpoint, session::Topology};

const DEFAULT_FALLBACK: f64 = 0.1;

/// A name in Redis, under which many processes have one rate limit. Give it to
/// [`RateLimitLayer::shared`](crate::layer::RateLimitLayer::shared). It also names a schedule for
/// [`once_across`](crate::scheduler::JobBuilder::once_across).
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
///   turns. The queue, priorities, queue limits and `set_rate` are each process's own.
/// - **Leases.** A process takes the tokens of 10 ms at a time, or more for calls that wait while the
///   burst holds them, and has 40 ms to use them. So a span may admit the calls of 50 ms more, plus
///   two round trips. The same goes for a limit that `and` has joined to it. A pause or a charge
///   reaches the others within 70 ms and four round trips.
/// - **A runtime that is blocked** for longer than those 40 ms still starts one waiting call
///   afterwards, or its [`fallback`](Self::fallback) share of the burst if that is more.
/// - **If Redis fails**, the process logs one warning and goes on at its `fallback` share. It tries
///   Redis again twice a second. What it takes, settles or pauses meanwhile is not shared. Redis has
///   failed if it gives an error, or if it gives no answer in 250 ms and a new connection does no
///   better. The first connection may take 3 s.
/// - **A change of rate** keeps what each key owes in tokens, as it does without Redis. While
///   processes disagree on the rate, the total is between the lowest and the highest. The same goes
///   for the burst.
/// - **`try_acquire` cannot wait for Redis.** It goes by what the process last heard, and pays
///   afterwards. The rate holds, but each process may spend one burst before it hears of the
///   others. Prefer `acquire` with `queue_limit(0)`, which waits only for Redis's answer, and
///   asks at least once a second while it refuses.
/// - **A process that dies**, or drops a call that waits, may leave the tokens reserved for it unused.
/// - **A connection that breaks** between a request and its answer may make that request count twice.
///
/// Only Redis's clock counts. It needs Redis 5 or later. Its keys there begin with `taskwright:v1:`,
/// and expire once their burst is full or their pause is over. Quotas with the same URL share one
/// connection.
#[derive(Clone)]
#[must_use]
pub struct SharedQuota {
    pub(crate) endpoint: Arc<Endpoint>,
    pub(crate) name: Arc<str>,
    /// `None` if no [`fallback`](Self::fallback) was given.
    share: Option<f64>,
    /// Whether a lower burst forgives what a key owes beyond it.
    pub(crate) caps_debts: bool,
}

impl SharedQuota {
    /// The quota of this `name` at `url`: `redis://[[user]:password@]host[:port][/database]`, or
    /// `redis+unix:///path`. It connects at the first call, so a wrong host or password shows as the
    /// warning of a Redis that fails.
    ///
    /// **On a cluster**, give the URL of any node. All quotas are then in one slot, so that `and` can
    /// join any of them. To put one elsewhere, give its name a hash tag, as in `"{search}-calls"`.
    /// Limits that are joined need the same tag.
    ///
    /// **For TLS**, turn on the feature `redis-tls` and use `rediss://`. It trusts the system's root
    /// certificates, or those in the file that `SSL_CERT_FILE` names. Unless the program has installed
    /// a default provider for rustls by the first call, it installs `aws-lc-rs`.
    ///
    /// # Errors
    ///
    /// `InvalidInput` with the cause, if the URL cannot be used. The error never repeats the URL.
    pub fn redis(url: impl AsRef<str>, name: impl Into<String>) -> io::Result<Self> {
        Ok(Self::new(Endpoint::url(url.as_ref())?, name.into()))
    }

    /// The quota of this `name` on the primary that the Sentinels at `urls` know as `master`. It
    /// follows a failover.
    ///
    /// ```
    /// # use taskwright::layer::SharedQuota;
    /// let sentinels = ["redis://:secret@10.0.0.1:26379", "redis://:secret@10.0.0.2:26379"];
    /// let quota = SharedQuota::sentinel(sentinels, "mymaster", "chat-tokens")?;
    /// # Ok::<_, std::io::Error>(())
    /// ```
    ///
    /// The user, password, database and TLS of the URLs are those of the primary. The Sentinels must
    /// have the same password, or none.
    ///
    /// # Errors
    ///
    /// As for [`redis`](Self::redis), and if there is no URL or they differ in more than host and port.
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        master: impl Into<String>,
        name: impl Into<String>,
    ) -> io::Result<Self> {
        Ok(Self::new(Endpoint::sentinel(urls, master.into())?, name.into()))
    }

    fn new(endpoint: Endpoint, name: String) -> Self {
        Self { endpoint: Arc::new(endpoint), name: name.into(), share: None, caps_debts: false }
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

    pub(crate) fn share(&self) -> f64 {
        self.share.unwrap_or(DEFAULT_FALLBACK)
    }

    /// Returns what each of its keys begins with. This is stored data, and must not change.
    ///
    /// The length keeps one name from passing for another.
    pub(crate) fn key_prefix(&self, topology: Topology) -> String {
        let needs_tag = topology == Topology::Cluster && !self.has_hash_tag();
        let tag = if needs_tag { "{quotas}:" } else { "" };
        format!("taskwright:v1:{tag}{}:{}:", self.name.len(), self.name)
    }

    /// Returns whether a cluster would find a tag in the name: some text between the first `{` and the
    /// next `}`.
    fn has_hash_tag(&self) -> bool {
        let after_brace = self.name.split_once('{').map_or("", |(_, after)| after);
        after_brace.split_once('}').is_some_and(|(tag, _)| !tag.is_empty())
    }

    /// Returns the quota for one rate of a server's policy. `label` has the names of the policy and of
    /// the plan.
    ///
    /// Unless it was given a fallback, that is the whole rate. A server's limit is a promise to its
    /// clients, who should not be refused because Redis is down.
    #[cfg(feature = "http")]
    pub(crate) fn for_server(&self, label: &str) -> Self {
        let name = format!("{}:{label}", self.name).into();
        Self { name, share: self.share.or(Some(1.0)), caps_debts: true, ..self.clone() }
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
