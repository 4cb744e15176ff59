//! Limits on calls in a span of time, with a line, that can change while in use.
//!
//! A [`RateLimiter`] has one [`Limit`], or several that `and` has joined. Each waiting call has
//! a timer, and dropping its [`TokenWait`] is the only way to give up its place.

mod bucket;
mod limit;
mod load;
mod lobby;
mod locked;
mod part;
mod queue;
mod rates;
#[cfg(feature = "redis")]
mod shared;
mod wait;

use std::{sync::Arc, time::Duration};

#[cfg(feature = "redis")]
pub use self::shared::SharedQuota;
pub(crate) use self::wait::TokenWait;
use self::{
    limit::Limit,
    lobby::Lobby,
    locked::{Caller, Locked},
};
use crate::{
    Key,
    call::{self, Refusal, options},
    snapshot::{Inspect, KeySnapshot, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

/// Redis grants tokens that are due this soon, so that a round trip leaves no gap between leases.
const HORIZON: Duration = Duration::from_millis(20);

pub(crate) struct RateLimiter {
    /// In the order in which their locks are taken, which is after the lobby's.
    limits: Box<[Arc<Limit>]>,
    lobby: Mutex<Lobby>,
}

/// Whether a call that gets its token at `turn` may still start.
#[inline]
fn check_turn(turn: Moment) -> Result<(), Refusal> {
    match call::current_deadline().map(Moment::from) {
        Some(deadline) if turn >= deadline => Err(Refusal::TokenTooLate { deadline, turn }),
        _ => Ok(()),
    }
}

impl RateLimiter {
    pub(crate) fn new(interval: Duration) -> Arc<Self> {
        Arc::new(Self {
            limits: [Limit::new(interval)].into(),
            lobby: Mutex::new(Lobby::default()),
        })
    }

    #[track_caller]
    pub(crate) fn and(&self, other: &Self) -> Arc<Self> {
        let mut limits = [&*self.limits, &other.limits].concat();
        limits.sort_by_key(|limit| limit.id);
        limits.dedup_by_key(|limit| limit.id);
        let (count, most) = (limits.len(), Caller::MOST_LIMITS);
        assert!(count <= most, "and joins at most {most} limits, got {count}");
        #[cfg(feature = "redis")]
        shared::check_joinable(&limits);
        let mut lobby = Lobby::default();
        lobby.per_key.limit =
            [self, other].iter().filter_map(|it| it.lobby.lock().per_key.limit).min();
        Arc::new(Self { limits: limits.into(), lobby: Mutex::new(lobby) })
    }

    /// For a `setting` that only one limit can have.
    #[track_caller]
    pub(crate) fn only(&self, setting: &str) -> &Limit {
        let [only] = &*self.limits else {
            panic!("{setting} is a setting of one limit: call it on that limit, not after `and`")
        };
        only
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Arc<Limit>> {
        self.limits.iter()
    }

    pub(crate) fn per_key(&self) -> impl Iterator<Item = &Arc<Limit>> {
        self.all().filter(|limit| limit.is_per_key())
    }

    /// The limits for which `is_meant` holds, or all if there are none.
    fn meant(&self, is_meant: fn(&Limit) -> bool) -> impl Iterator<Item = &Arc<Limit>> {
        let is_any_meant = self.all().any(|limit| is_meant(limit));
        self.all().filter(move |limit| !is_any_meant || is_meant(limit))
    }

    pub(crate) fn set_queue_limit_per_key(&self, limit: Option<usize>) {
        self.lobby.lock().per_key.limit = limit;
    }

    /// Pauses the calls that share the current one's tokens, and as few others as it can.
    #[cold]
    pub(crate) fn pause_current(&self, duration: Duration) {
        for limit in self.meant(Limit::is_per_key) {
            if limit.is_per_key() {
                limit.pause_key(options::key().as_ref(), duration);
            } else {
                limit.pause(duration);
            }
        }
    }

    /// Takes more tokens, or gives some back if `tokens` is negative.
    pub(crate) fn settle(&self, key: Option<&Key>, tokens: i64) {
        for limit in self.meant(Limit::is_weighted) {
            limit.settle(key.filter(|_| limit.is_per_key()), tokens);
        }
    }

    /// Takes the tokens for the current call, with no wait at all.
    pub(crate) fn try_take(&self) -> Result<(), Refusal> {
        match &*self.limits {
            [only] if only.take_if_free() => Ok(()),
            _ => Locked::run(self, &mut Caller::current(self), |locked| locked.try_take()),
        }
    }

    /// Takes the tokens for the current call, or else a place among fewer than `queue_limit`.
    #[inline]
    pub(crate) fn enter(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        match &*self.limits {
            [only] if only.take_if_free() => Ok(None),
            _ => self.enter_any(queue_limit),
        }
    }

    #[inline(never)]
    fn enter_any(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        let mut caller = Caller::current(self);
        Locked::run(self, &mut caller, |locked| locked.enter(queue_limit))?;
        Ok(caller.is_waiting().then(|| Box::new(TokenWait::new(Arc::clone(self), caller))))
    }
}

impl Inspect for RateLimiter {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let (lobby, now) = (self.lobby.lock(), Moment::now());
        layer.is_at_max_keys = self.all().any(|limit| limit.state.lock().buckets.is_full(now));
        layer.queued = Some(lobby.total);
        let only = (self.limits.len() == 1).then(|| self.limits[0].state.lock());
        let buckets = only.iter().flat_map(|state| state.buckets.iter());
        let queues = buckets.filter_map(|(key, bucket)| Some((key, bucket.queue.as_deref()?)));
        for (key, queue) in queues.chain(lobby.queues()) {
            let queued =
                queue.waiters().inspect(|since| layer.add_waiter(*since, now, key)).count();
            if let Some(key) = key.cloned() {
                layer.add_key(KeySnapshot { key, running: 0, queued, breaker: None });
            }
        }
    }
}
