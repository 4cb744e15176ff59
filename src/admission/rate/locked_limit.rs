//! One limit as one call sees it: locked, and with that call's key, rate and source of tokens.
//!
//! This hides from `locked_limiter/` most of the difference between local tokens and those in
//! Redis.

use std::{task::Waker, time::Duration};

#[cfg(feature = "redis")]
use super::shared::state::SharedState;
use super::{
    bucket::Bucket,
    limit::{Limit, LimitState},
    load::Load,
    queue::{GRACE, Place, WakeList},
    rates::Rate,
    source::TokenSource,
};
use crate::{Key, time::Moment, util::MutexGuard};

/// While the first call waits for the driver, those behind it cannot know when its tokens are due. They
/// look this often whether it has left them unused.
pub(super) const DRIVER_RECHECK: Duration = Duration::from_millis(250);

pub(super) struct LockedLimit<'a> {
    pub(super) state: MutexGuard<'a, LimitState>,
    /// The call's key, or `None` if it has none or the limit is not per key.
    pub(super) key: Option<Key>,
    pub(super) rate: Rate,
    pub(super) source: TokenSource,
    now: Moment,
}

impl<'a> LockedLimit<'a> {
    pub(super) fn lock(limit: &'a Limit, key: Option<Key>, now: Moment) -> Self {
        let mut state = limit.state.lock();
        let (rate, source) = state.rate_and_source(key.as_ref(), now);
        Self { state, key, rate, source, now }
    }

    /// Runs `f` on the call's bucket, which is created if necessary.
    pub(super) fn bucket<T>(&mut self, f: impl FnOnce(&mut Bucket, Rate) -> T) -> T {
        self.state.buckets.with_any(self.key.as_ref(), |bucket| f(bucket, self.rate))
    }

    /// Runs `f` on the call's bucket in a shared limit.
    #[cfg(feature = "redis")]
    pub(super) fn shared_bucket<T>(
        &mut self,
        f: impl FnOnce(&SharedState<Limit>, Option<&Key>, &mut Bucket) -> T,
    ) -> T {
        let LimitState { buckets, shared, .. } = &mut *self.state;
        let shared = shared.as_deref().expect("only a shared limit has its tokens in Redis");
        buckets.with_any(self.key.as_ref(), |bucket| f(shared, self.key.as_ref(), bucket))
    }

    /// Returns whether a call of this `cost` has to ask Redis, because no lease covers it.
    pub(super) fn must_ask(&self, cost: u32) -> bool {
        match self.source {
            TokenSource::Local => false,
            TokenSource::Redis(lease) => !lease.covers(self.rate.tokens(cost)),
        }
    }

    /// Returns whether a call of this `cost` needs a lease that has been asked for already.
    pub(super) fn waits_for_driver(&self, cost: u32) -> bool {
        match self.source {
            TokenSource::Local => false,
            TokenSource::Redis(lease) => lease.due(self.rate.tokens(cost), self.now).is_none(),
        }
    }

    /// Returns when a call of this `cost` with nobody ahead of it can take its tokens, or may ask
    /// Redis for them.
    pub(super) fn due(&mut self, cost: u32) -> Moment {
        let due = match self.source {
            TokenSource::Local => self.bucket(|bucket, rate| bucket.next_token(rate, cost)),
            TokenSource::Redis(lease) => {
                lease.due(self.rate.tokens(cost), self.now).unwrap_or(self.now + DRIVER_RECHECK)
            }
        };
        due.max(self.rate.paused_until)
    }

    /// Estimates when a call of this `cost` gets its tokens, if the load `ahead` is served first.
    pub(super) fn ready_at(&mut self, ahead: Load, cost: u32) -> Moment {
        let rate = self.rate;
        let full_at = self.bucket(|bucket, _| bucket.full_at()).max(self.now);
        let TokenSource::Redis(lease) = self.source else {
            return rate.ready_at(full_at, ahead, cost);
        };
        let leased = lease.tokens.map_or(Load::NONE, |tokens| Load { calls: tokens, cost: tokens });
        if !self.must_ask(cost) && rate.time_for(ahead + Load::of_call(cost) - leased).is_zero() {
            // The lease covers this call and all those ahead of it.
            return lease.from.max(rate.paused_until);
        }
        // What the lease does not cover has to come from Redis. If the mirror is out of date,
        // assume a full bucket, so that old information refuses no call.
        let full_at = if lease.trusts_mirror { full_at } else { self.now };
        rate.ready_at(full_at, ahead - leased, cost)
    }

    /// Takes the call's tokens, without checking that they are there.
    ///
    /// A shared limit takes them from its lease. If that does not cover them, it charges the
    /// mirror, and reports the debt to Redis afterwards.
    pub(super) fn take(&mut self, cost: u32, has_waited: bool) {
        let now = self.now;
        #[cfg(feature = "redis")]
        if let TokenSource::Redis(lease) = self.source {
            let tokens = self.rate.tokens(cost);
            if lease.covers(tokens) {
                return self.bucket(|bucket, _| bucket.lease().spend(tokens));
            }
            self.shared_bucket(|shared, key, bucket| {
                shared.settle(key, bucket, tokens.into(), now)
            });
        }
        self.bucket(|bucket, rate| {
            if has_waited {
                bucket.take_after_wait(rate, cost, now);
            } else {
                bucket.take(rate, cost, now);
            }
        });
    }

    /// Undoes [`Self::take`], for a call that did not start after all.
    ///
    /// Tokens that have long since refilled are not put back, since they would be extra ones.
    #[cfg(feature = "redis")]
    pub(super) fn put_back(&mut self, cost: u32, taken_at: Moment, wake_list: &mut WakeList) {
        let (tokens, now) = (self.rate.tokens(cost), self.now);
        let refill_time = self.rate.time_for_tokens(self.rate.burst.unwrap_or(1).max(tokens));
        if now.since(taken_at) > refill_time.max(super::source::HORIZON) {
            return;
        }
        match self.source {
            TokenSource::Local => {
                self.bucket(|bucket, rate| bucket.settle(rate, -i64::from(tokens), now, wake_list));
            }
            TokenSource::Redis(_) => self.shared_bucket(|shared, key, bucket| {
                shared.put_back(key, bucket, tokens, now);
                bucket.wake_first(wake_list);
            }),
        }
    }

    pub(super) fn leave(&mut self, place: &Place, wake_list: &mut WakeList) {
        #[cfg(feature = "redis")]
        if self.state.shared.is_some() {
            let now = self.now;
            return self.shared_bucket(|shared, key, bucket| {
                bucket.leave(place, wake_list);
                shared.schedule_flush(key, bucket, now);
            });
        }
        self.bucket(|bucket, _| bucket.leave(place, wake_list));
    }

    /// Handles a poll of a call in this limit's queue. Returns `None` if it is first and its tokens
    /// are due, and otherwise when it should check again.
    pub(super) fn step(
        &mut self,
        place: &mut Place,
        waker: &mut Option<Waker>,
        wake_list: &mut WakeList,
    ) -> Option<Moment> {
        let now = self.now;
        let cost_of_first = self.bucket(|bucket, _| {
            bucket.queue().register(place, now, waker);
            bucket.queue().cost_of_first().expect("this one waits")
        });
        let due = self.due(cost_of_first);
        let (not_before, ahead, ready_at) = self.bucket(|bucket, rate| {
            let not_before =
                bucket.queue().wait_for_first(place, due, rate.interval, now, wake_list)?;
            let ahead = bucket.ahead(Some(place), 0);
            Some((not_before, ahead, rate.ready_at(bucket.full_at(), ahead, place.cost)))
        })?;
        if ahead == Load::NONE {
            return Some(not_before);
        }
        // A call behind the front sleeps until shortly before its own ready time. If it has to pass
        // over a stalled waiter, some or all of the grace period is then over by that time.
        Some(not_before.max(ready_at - GRACE.min(self.rate.interval / 2)))
    }
}
