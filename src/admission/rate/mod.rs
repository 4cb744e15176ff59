//! Rate limits: how many calls may start in a span of time. Their settings can change while in use.
//!
//! A layer has one [`RateLimiter`], which holds one [`Limit`], or several that `and` has joined.
//! Several layers may share a limit. A limit has a bucket of tokens for each key, and each bucket
//! has a queue of the calls that wait for it.
//!
//! A call takes one of two paths:
//!
//! - If the layer has a single local limit, whose tokens are there and which nobody waits for,
//!   [`Limit::take_if_free`] takes them under that limit's lock alone.
//! - Otherwise [`LockedLimiter`] takes every lock, and starts, refuses or queues the call. A queued
//!   call holds a [`TokenWait`], and dropping that is the only way to give up its place.
//!
//! No background task hands out tokens. Each waiting call has its own timer, and takes its tokens
//! in its own poll.
//!
//! A call's *ready time* is the moment at which it is expected to get its tokens.
//!
//! To read the module, start with `bucket.rs` (the arithmetic), go on to `queue.rs` (waiting for
//! one bucket), and end with `locked_limiter/` (waiting for several limits). `shared/` adds Redis.

mod bucket;
mod limit;
mod load;
mod locked_limit;
mod locked_limiter;
mod pace;
mod per_key_queues;
mod queue;
mod rates;
#[cfg(feature = "redis")]
mod shared;
mod source;
mod wait;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

#[cfg(feature = "http")]
pub(crate) use self::bucket::Balance;
use self::{
    limit::Limit,
    locked_limiter::{Caller, LockedLimiter},
    per_key_queues::PerKeyQueues,
};
pub(crate) use self::{
    pace::{Feedback, SentCall},
    wait::TokenWait,
};
use crate::{
    Key,
    call::{self, Refusal, options},
    snapshot::{Inspect, KeySnapshot, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

/// The limits of one layer, and the calls that wait in that layer.
pub(crate) struct RateLimiter {
    /// Sorted by id. Locks are taken in this order, after the lock of `key_queues`, so layers that
    /// share limits cannot deadlock.
    limits: Box<[Arc<Limit>]>,
    key_queues: Mutex<PerKeyQueues>,
    /// The one of `limits` that learns its rate from the answers to this layer's calls.
    adaptive: OnceLock<Arc<Limit>>,
}

/// Refuses the current call if its deadline would have passed by `ready_at`.
#[inline]
fn check_deadline(ready_at: Moment) -> Result<(), Refusal> {
    match call::current_deadline().map(Moment::from) {
        Some(deadline) if ready_at >= deadline => Err(Refusal::TokenTooLate(ready_at)),
        _ => Ok(()),
    }
}

impl RateLimiter {
    pub(crate) fn new(interval: Duration) -> Arc<Self> {
        Arc::new(Self {
            limits: [Limit::new(interval)].into(),
            key_queues: Mutex::new(PerKeyQueues::default()),
            adaptive: OnceLock::new(),
        })
    }

    /// Returns a limiter with the limits of both. It shares their tokens, but has its own per-key
    /// queues.
    #[track_caller]
    pub(crate) fn and(&self, other: &Self) -> Arc<Self> {
        let mut limits = [&*self.limits, &other.limits].concat();
        limits.sort_by_key(|limit| limit.id);
        limits.dedup_by_key(|limit| limit.id);
        let count = limits.len();
        let max = Caller::MAX_LIMITS;
        assert!(count <= max, "and joins at most {max} limits, got {count}");
        #[cfg(feature = "redis")]
        shared::check_joinable(&limits);
        let mut key_queues = PerKeyQueues::default();
        key_queues.per_key.limit = [self, other]
            .iter()
            .filter_map(|limiter| limiter.key_queues.lock().per_key.limit)
            .min();
        let adaptive = match (self.adaptive.get(), other.adaptive.get()) {
            (Some(one), Some(another)) if one.id != another.id => {
                panic!(
                    "and joins at most one adaptive limit, since a 429 does not say which is meant"
                )
            }
            (Some(_), _) => self.adaptive.clone(),
            (None, _) => other.adaptive.clone(),
        };
        Arc::new(Self { limits: limits.into(), key_queues: Mutex::new(key_queues), adaptive })
    }

    #[track_caller]
    pub(crate) fn set_adaptive(&self) {
        // This panics if several limits have been joined.
        self.only("adaptive");
        self.adaptive.get_or_init(|| Arc::clone(&self.limits[0]));
        #[cfg(feature = "redis")]
        self.check_adaptive_is_local();
    }

    /// One process must not lower the rate at which all of them are charged in Redis.
    #[cfg(feature = "redis")]
    #[track_caller]
    pub(crate) fn check_adaptive_is_local(&self) {
        assert!(
            !self.adaptive().is_some_and(Limit::is_shared),
            "a limit cannot be both adaptive and shared: make two limits, and join them with `and`"
        );
    }

    #[inline]
    pub(crate) fn adaptive(&self) -> Option<&Limit> {
        self.adaptive.get().map(Arc::as_ref)
    }

    /// Returns the single limit, in order to change `setting` on it.
    ///
    /// # Panics
    ///
    /// If several limits have been joined.
    #[track_caller]
    pub(crate) fn only(&self, setting: &str) -> &Arc<Limit> {
        let [only] = &*self.limits else {
            panic!("{setting} is a setting of one limit: call it on that limit, not after `and`")
        };
        only
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Arc<Limit>> {
        self.limits.iter()
    }

    /// Returns the limits that have a bucket for each key.
    pub(crate) fn per_key(&self) -> impl Iterator<Item = &Arc<Limit>> {
        self.all().filter(|limit| limit.is_per_key())
    }

    pub(crate) fn is_weighted(&self) -> bool {
        self.all().any(|limit| limit.is_weighted())
    }

    /// Whether [`Self::settle`] with no key would reach only buckets that no call has used.
    pub(crate) fn settles_only_keys(&self) -> bool {
        self.matching_or_all(Limit::is_weighted).all(|limit| limit.has_only_keyed_calls())
    }

    /// Returns the limits that match, or all limits if none does.
    fn matching_or_all(&self, matches: fn(&Limit) -> bool) -> impl Iterator<Item = &Arc<Limit>> {
        let has_match = self.all().any(|limit| matches(limit));
        self.all().filter(move |limit| !has_match || matches(limit))
    }

    pub(crate) fn set_queue_limit_per_key(&self, limit: Option<usize>) {
        self.key_queues.lock().per_key.limit = limit;
    }

    /// Pauses the calls that share the current call's tokens, and as few others as possible: only
    /// its key if any limit is per key, and otherwise every limit as a whole.
    #[cold]
    pub(crate) fn pause_current(&self, duration: Duration) {
        for limit in self.matching_or_all(Limit::is_per_key) {
            if limit.is_per_key() {
                limit.pause_key(options::key().as_ref(), duration);
            } else {
                limit.pause(duration);
            }
        }
    }

    /// Corrects a call's cost afterwards: takes more tokens, or refunds some if `tokens` is
    /// negative. This applies to the weighted limits, or to all if none is weighted.
    pub(crate) fn settle(&self, key: Option<&Key>, tokens: i64) {
        for limit in self.matching_or_all(Limit::is_weighted) {
            limit.settle(key.filter(|_| limit.is_per_key()), tokens);
        }
    }

    /// Takes the tokens for the current call, or refuses it if it would have to wait.
    pub(crate) fn try_take(&self) -> Result<(), Refusal> {
        match &*self.limits {
            [only] if only.take_if_free() => Ok(()),
            _ => LockedLimiter::run(self, &mut Caller::current(self), |locked| locked.try_take()),
        }
    }

    /// Takes the tokens for the current call and returns `None`, or queues the call and returns its
    /// wait.
    ///
    /// The call is refused if `queue_limit` calls wait already, if its tokens would come after its
    /// deadline, or if its key is new and a limit has too many keys.
    #[inline]
    pub(crate) fn enter(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        match &*self.limits {
            [only] if only.take_if_free() => Ok(None),
            _ => self.enter_slow(queue_limit),
        }
    }

    /// The slow path of [`Self::enter`], kept out of line so that the fast path stays small.
    #[inline(never)]
    fn enter_slow(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        options::confirm_cost_if(|| self.is_weighted());
        let mut caller = Caller::current(self);
        LockedLimiter::run(self, &mut caller, |locked| locked.enter(queue_limit))?;
        Ok(caller.is_waiting().then(|| Box::new(TokenWait::new(Arc::clone(self), caller))))
    }
}

impl Inspect for RateLimiter {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let key_queues = self.key_queues.lock();
        let now = Moment::now();
        layer.is_at_max_keys = self.all().any(|limit| limit.state.lock().buckets.is_full(now));
        layer.queued = Some(key_queues.total);
        let only = (self.limits.len() == 1).then(|| self.limits[0].state.lock());
        let buckets = only.iter().flat_map(|state| state.buckets.iter());
        let queues = buckets.filter_map(|(key, bucket)| Some((key, bucket.queue.as_deref()?)));
        // Under a single limit, calls wait in its buckets' queues. Under several, they all wait
        // in the per-key queues, so the buckets are left out.
        for (key, queue) in queues.chain(key_queues.queues()) {
            let mut queued = 0;
            for since in queue.arrival_times() {
                layer.add_waiter(since, now, key);
                queued += 1;
            }
            if let Some(key) = key.cloned() {
                layer.add_key(KeySnapshot { key, running: 0, queued, breaker: None });
            }
        }
    }
}
