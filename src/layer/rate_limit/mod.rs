//! A limit on calls in a span of time, with a queue.

mod for_key;
mod pass;

use std::{sync::Arc, time::Duration};

pub use self::for_key::RateLimitForKey;
#[cfg(feature = "reqwest-013")]
pub(crate) use self::pass::LONGEST_THROTTLED_PAUSE;
use self::pass::RateLimitPass;
use super::{
    acquire::{Acquire, Granted},
    gate::gate_layer,
};
use crate::{
    Key, Options, Permit, Refused,
    admission::RateLimiter,
    call::{CloneCount, Mistake},
    telemetry::{Kind, Meter},
    util::opaque_debug,
};

/// Starts at most so many calls in a period, evenly spaced, and queues the rest by priority and in
/// order of call.
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Executor, layer::RateLimitLayer};
///
/// let rate = RateLimitLayer::new(10, Duration::from_secs(1)).burst(5);
/// let executor = Executor::tokio().with_rate_limit(rate.clone());
///
/// // When the server answers 429:
/// rate.pause(Duration::from_secs(30));
/// ```
///
/// With `T` for the period divided by the number of calls, any span `w` admits at most
/// `burst + w / T` calls, also after idling, a stall or a change of rate. To make up for tokio's
/// timers, a queued call that comes up to 2 ms late counts as on time, and so do the calls that
/// follow it at once. So a span may admit the calls of 2 ms more.
///
/// One layer value, with its clones, is one limit with one set of settings, except for
/// [`queue_limit`](Self::queue_limit).
///
/// A call that ends as [`Throttled`](crate::Verdict::Throttled) with a wait pauses it for that time, up to 120 s. Under
/// [`per_key`](Self::per_key), that is only the call's key.
///
/// A call is charged when it is admitted, so one that leaves the queue costs nothing. A call whose
/// token would not come before its [deadline](crate::deadline) ends as `TimedOut` at once.
///
/// A call that is not polled within 10 ms of being woken for its token is passed over until it is
/// polled. The calls behind it notice that at the time for which they expect their own token. That
/// is late, by up to the length of the queue, if many have just left it or come with a higher
/// priority.
///
/// Put it inside a throttle. Calls that have their token would otherwise bunch up in that queue.
/// With many keys, see [`per_key`](Self::per_key).
#[derive(Clone)]
pub struct RateLimitLayer {
    limiter: Arc<RateLimiter>,
    queue_limit: Option<usize>,
    clones: CloneCount,
    meter: Meter,
}

#[track_caller]
fn interval(calls: u32, period: Duration) -> Duration {
    assert!(calls > 0, "a rate limit needs at least 1 call in its period, got 0");
    assert!(!period.is_zero(), "a rate limit's period must be longer than 0, got {period:?}");
    period / calls
}

#[track_caller]
fn check_burst(burst: u32) {
    assert!(burst > 0, "burst must be at least 1, got 0");
}

impl RateLimitLayer {
    /// Allows `calls` in each `period`.
    ///
    /// The time between two is rounded down to a nanosecond. A burst that would take more than 292
    /// years to refill is cut short.
    ///
    /// # Panics
    ///
    /// If either is 0.
    #[track_caller]
    pub fn new(calls: u32, period: Duration) -> Self {
        let limiter = RateLimiter::new(interval(calls, period));
        Self {
            limiter,
            queue_limit: None,
            clones: CloneCount::default(),
            meter: Meter::new(Kind::RateLimit, None),
        }
    }

    /// Lets this many calls start at once after a quiet time, or this many tokens be spent if it is
    /// [`weighted`](Self::weighted). Default: 1.
    ///
    /// The burst comes on top of the rate: `burst(n)` on a limit of `n` admits nearly twice `n` in
    /// the first period.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[must_use]
    #[track_caller]
    pub fn burst(self, burst: u32) -> Self {
        check_burst(burst);
        self.clones.check("burst");
        self.limiter.only("burst").set_burst(burst);
        self
    }

    /// Makes the rate and the burst count tokens, of which each call takes its
    /// [`cost`](Options::cost).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::{Executor, Fault, layer::RateLimitLayer};
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let tokens = RateLimitLayer::new(200_000, Duration::from_secs(60)).weighted();
    /// let api = Executor::tokio().with_rate_limit(tokens.clone());
    ///
    /// let used = api.task().cost(4000).run(|| async { Ok::<_, Fault>(1500) }).await?;
    /// tokens.refund(4000 - used);
    /// # Ok(()) }
    /// ```
    ///
    /// A call that costs more than the burst starts once the burst is full, and those after it wait
    /// until the rest is paid. Calls keep their order, so cheap ones cannot starve an expensive
    /// one.
    #[must_use]
    ///
    /// A call is refused at once if the costs ahead of it would take it past its deadline, even if
    /// refunds would have made room. Under a `ClientPolicy` it waits instead.
    #[track_caller]
    pub fn weighted(self) -> Self {
        self.clones.check("weighted");
        self.limiter.only("weighted").set_weighted();
        self
    }

    /// Slows down when the service answers [`Throttled`](crate::Verdict::Throttled), as with HTTP 429.
    /// The configured rate is then the ceiling. Under [`per_key`](Self::per_key), each key has its own
    /// pace.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::layer::RateLimitLayer;
    /// let at_most_1000 = RateLimitLayer::new(1000, Duration::from_secs(1)).adaptive();
    /// ```
    ///
    /// Nothing changes until more than about one call in eight is throttled, or a retry is throttled
    /// with a wait that has a fraction of a second. From then on, each such call lowers the rate, to no
    /// less than one call a second, and each success raises it until it no longer holds calls back. So
    /// keep a retry around it, for the calls that are still throttled.
    ///
    /// Once it has had to slow down, a wait of exactly 1 s no longer pauses the other calls, since HTTP
    /// cannot name a shorter one. The burst stays as it is. A pace is forgotten after three minutes with
    /// no call.
    ///
    /// # Panics
    ///
    /// If it is shared through Redis. Join a shared limit and an adaptive one with [`and`](Self::and).
    #[must_use]
    #[track_caller]
    pub fn adaptive(self) -> Self {
        self.clones.check("adaptive");
        self.limiter.set_adaptive();
        self
    }

    /// Ends a call as `Rejected` if it would wait and this many are queued already, for all keys
    /// together, whatever its priority. Earlier clones keep their own setting. Default: `None`, an
    /// unbounded queue.
    #[must_use]
    pub fn queue_limit(self, queue_limit: impl Into<Option<usize>>) -> Self {
        Self { queue_limit: queue_limit.into(), ..self }
    }

    /// Ends a call as `Rejected` if it would wait and this many of its [key](Key) are queued
    /// already, so that one key cannot take the whole queue. It holds on every clone, with or
    /// without [`per_key`](Self::per_key), and not for calls with no key. Default: `None`.
    #[must_use]
    #[track_caller]
    pub fn queue_limit_per_key(self, queue_limit: impl Into<Option<usize>>) -> Self {
        self.clones.check("queue_limit_per_key");
        self.limiter.set_queue_limit_per_key(queue_limit.into());
        self
    }

    /// Gives each [key](Key) the whole rate and burst. Calls with no key share one.
    ///
    /// A key takes memory until its burst is full again and a later call notices.
    ///
    /// A call that waits for its token holds its slot in a throttle outside, so busy keys could
    /// take every slot. Put only the limit for each key outside, and the total inside:
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::{Executor, layer::{RateLimitLayer, ThrottleLayer}};
    /// let web = Executor::tokio()
    ///     .with_throttle(64)
    ///     .with_rate_limit(RateLimitLayer::new(1, Duration::from_secs(5)).per_key())
    ///     .with_throttle(ThrottleLayer::new(None).per_key(2));
    /// ```
    #[must_use]
    #[track_caller]
    pub fn per_key(self) -> Self {
        self.clones.check("per_key");
        self.limiter.only("per_key").set_per_key();
        self
    }

    /// Ends the call of a new key as `Rejected` while the layer keeps this many keys. It keeps a
    /// key until that key's burst is full again. Default: 100,000.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[must_use]
    #[track_caller]
    pub fn max_keys(self, max_keys: usize) -> Self {
        assert!(max_keys > 0, "max_keys must be at least 1, got 0");
        self.clones.check("max_keys");
        self.limiter.all().for_each(|limit| limit.set_max_keys(max_keys));
        self
    }

    /// Keeps the tokens in Redis, so that every process that uses the quota's name has this one
    /// limit. [`SharedQuota`](super::SharedQuota) has the rules.
    ///
    /// # Panics
    ///
    /// If it is shared already, or [`adaptive`](Self::adaptive).
    #[cfg(feature = "redis")]
    #[must_use]
    #[track_caller]
    pub fn shared(self, quota: super::SharedQuota) -> Self {
        self.clones.check("shared");
        self.limiter.only("shared").share(quota);
        self.limiter.check_adaptive_is_local();
        self
    }

    /// A limit that keeps to both: a call takes from the two in one step, and holds nothing of
    /// either while it waits. Two layers in a stack cannot do that, since calls that have passed the
    /// outer one bunch up at the inner one.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::layer::RateLimitLayer;
    /// let (second, minute) = (Duration::from_secs(1), Duration::from_secs(60));
    /// let account = RateLimitLayer::new(500, minute).and(RateLimitLayer::new(200_000, minute).weighted());
    /// let chats = RateLimitLayer::new(1, second).per_key().and(RateLimitLayer::new(30, second));
    /// ```
    ///
    /// Clones of the two still control them, and can be used alone or in another `and`. If such
    /// other users keep both busy, a call may have to wait until one has tokens to spare.
    ///
    /// | On the result | Acts on |
    /// |---|---|
    /// | `pause`, `max_keys` | every limit |
    /// | `charge`, `refund`, also of `for_key` | the weighted limits, or all if none is |
    /// | the rest of `for_key`, and the pause of a `Throttled` call | the limits that are `per_key`; that pause on all if none is |
    /// | `queue_limit`, `queue_limit_per_key` | its own queue, which begins with the lower setting of the two |
    /// | `burst`, `weighted`, `adaptive`, `per_key`, `shared`, `set_rate`, `set_burst` | nothing: they panic. Call them on one limit |
    ///
    /// # Panics
    ///
    /// If that makes more than 32 limits, two are adaptive, or two are shared under one name or at
    /// different URLs.
    #[must_use]
    #[track_caller]
    pub fn and(self, other: Self) -> Self {
        let queue_limit = self.queue_limit.into_iter().chain(other.queue_limit).min();
        Self {
            limiter: self.limiter.and(&other.limiter),
            queue_limit,
            clones: CloneCount::default(),
            meter: self.meter,
        }
    }

    /// Takes a token with no call. It waits in the same queue as the calls, and counts as one in
    /// the metrics until it has the token. The permit holds nothing, so write `_ =
    /// rate.acquire(..).await?`.
    ///
    /// # Errors
    ///
    /// The queue is full, there are too many keys, or its token would not come before the
    /// [deadline](crate::deadline).
    ///
    /// # Cancel safety
    ///
    /// It takes its token or place now. Dropping the future frees the place.
    pub fn acquire(&self, options: Options) -> Acquire {
        self.check_cost(&options);
        Acquire::new(&self.meter, options, || {
            Ok(self.limiter.enter(self.queue_limit)?.map_or(Granted::Tokens, Granted::TokenWait))
        })
    }

    /// As [`acquire`](Self::acquire), without waiting.
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskwright::{Options, layer::RateLimitLayer};
    ///
    /// let logins = RateLimitLayer::new(1, Duration::from_secs(60)).per_key();
    /// assert!(logins.try_acquire(Options::new().key("ada")).is_ok());
    /// let refused = logins.try_acquire(Options::new().key("ada")).unwrap_err();
    /// assert!(refused.retry_after().is_some());
    /// ```
    ///
    /// # Errors
    ///
    /// [`RateLimited`](crate::Reason::RateLimited) with the wait for a token, or too many keys.
    pub fn try_acquire(&self, options: Options) -> Result<Permit, Refused> {
        self.check_cost(&options);
        Acquire::now(&self.meter, options, || self.limiter.try_take().map(|()| Granted::Tokens))
    }

    /// Changes the rate at once, for every key that has no rate of its own. Tokens that were spent
    /// stay spent.
    ///
    /// # Panics
    ///
    /// If either is 0.
    #[track_caller]
    pub fn set_rate(&self, calls: u32, period: Duration) {
        self.limiter.only("set_rate").set_interval(interval(calls, period));
    }

    /// Changes the [`burst`](Self::burst) at once, for every key that has no burst of its own. Tokens
    /// that were spent stay spent.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn set_burst(&self, burst: u32) {
        check_burst(burst);
        self.limiter.only("set_burst").set_burst(burst);
    }

    /// Returns when the calls with no key have their whole burst again.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn full_at(&self) -> crate::time::Moment {
        self.limiter.only("full_at").full_at()
    }

    /// Takes `tokens` now, for a call that cost more than it said. Debts add up, and later calls
    /// wait until they are paid.
    ///
    /// Under [`per_key`](Self::per_key) this is for calls with no key. Use
    /// [`for_key`](Self::for_key) for the others.
    pub fn charge(&self, tokens: u32) {
        self.settle_without_key(tokens.into());
    }

    /// Gives `tokens` back, for a call that cost less than it said. Under `per_key`, as
    /// [`charge`](Self::charge).
    ///
    /// What does not fit in the [`burst`](Self::burst) is lost, so set that to at least twice the
    /// largest cost, or not at all. With none set, it pays for the call that is first in the queue.
    pub fn refund(&self, tokens: u32) {
        self.settle_without_key(-i64::from(tokens));
    }

    /// Admits no call of any key for `duration`, as after HTTP 429. It never shortens a pause.
    pub fn pause(&self, duration: Duration) {
        self.limiter.all().for_each(|limit| limit.pause(duration));
    }

    /// The controls for one key.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::layer::RateLimitLayer;
    /// let rate = RateLimitLayer::new(10, Duration::from_secs(1)).per_key();
    /// rate.for_key("slow.example").set_rate(1, Duration::from_secs(5));
    ///
    /// // When one host answers 429:
    /// rate.for_key("busy.example").pause(Duration::from_secs(30));
    /// ```
    ///
    /// # Panics
    ///
    /// If the layer was not given [`per_key`](Self::per_key).
    #[track_caller]
    pub fn for_key(&self, key: impl Into<Key>) -> RateLimitForKey {
        let is_per_key = self.limiter.per_key().next().is_some();
        assert!(is_per_key, "for_key needs a layer that was given per_key");
        RateLimitForKey { limiter: Arc::clone(&self.limiter), key: key.into() }
    }

    fn check_cost(&self, options: &Options) {
        if options.has_own_cost() {
            self.meter.mistakes().warn_if(Mistake::UnusedCost, || !self.limiter.is_weighted());
        }
    }

    fn settle_without_key(&self, tokens: i64) {
        self.meter
            .mistakes()
            .warn_if(Mistake::ChargeWithoutKey, || self.limiter.settles_only_keys());
        self.limiter.settle(None, tokens);
    }
}

metered_layer!(RateLimitLayer, state: limiter);
gate_layer!(RateLimitLayer, RateLimit, RateLimitFuture, RateLimitPass);
opaque_debug!(RateLimitLayer);
