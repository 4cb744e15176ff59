//! One limit of a layer as a call meets it: locked, with the call's key and that key's rate.

use std::{sync::Arc, task::Waker};

use super::{
    bucket::Bucket,
    limit::{Limit, LimitState, Source},
    load::Load,
    queue::{GRACE, Place, Woken},
    rates::Rate,
};
use crate::{Key, time::Moment, util::MutexGuard};

pub(super) struct Part<'a> {
    #[cfg(feature = "redis")]
    pub(super) limit: &'a Arc<Limit>,
    pub(super) state: MutexGuard<'a, LimitState>,
    pub(super) key: Option<Key>,
    pub(super) rate: Rate,
    pub(super) source: Source,
    now: Moment,
}

impl<'a> Part<'a> {
    pub(super) fn lock(limit: &'a Arc<Limit>, key: Option<Key>, now: Moment) -> Self {
        let mut state = limit.state.lock();
        let (rate, source) = state.terms(key.as_ref(), now);
        Self {
            #[cfg(feature = "redis")]
            limit,
            state,
            key,
            rate,
            source,
            now,
        }
    }

    pub(super) fn bucket<T>(&mut self, f: impl FnOnce(&mut Bucket, Rate) -> T) -> T {
        self.state.buckets.with_any(self.key.as_ref(), |bucket| f(bucket, self.rate))
    }

    /// Whether only Redis can give a call of this `cost` its tokens.
    pub(super) fn must_ask(&self, cost: u32) -> bool {
        matches!(self.source, Source::Redis(lease) if lease.tokens < Some(self.rate.tokens(cost).into()))
    }

    /// When the first in line can take its tokens, or ask for them.
    pub(super) fn due(&mut self, cost: u32) -> Moment {
        let due = match self.source {
            Source::Own { .. } => self.bucket(|bucket, rate| bucket.next_token(rate, cost)),
            Source::Redis(lease) if !self.must_ask(cost) => lease.from,
            Source::Redis(lease) if self.rate.tokens(cost) >= lease.asked_for => lease.ask_at,
            Source::Redis(_) => self.now,
        };
        due.max(self.rate.paused_until)
    }

    /// When a call gets its tokens, with so much `ahead` of it.
    pub(super) fn turn_behind(&mut self, ahead: Load, cost: u32) -> Moment {
        let (rate, full_at) = (self.rate, self.bucket(|bucket, _| bucket.full_at()).max(self.now));
        let Source::Redis(lease) = self.source else {
            return rate.turn_behind(full_at, ahead, cost);
        };
        let leased = lease.tokens.map_or(Load::NONE, |tokens| Load { calls: tokens, cost: tokens });
        if !self.must_ask(cost) && rate.time_for(ahead + Load::of_call(cost) - leased).is_zero() {
            return lease.from.max(rate.paused_until);
        }
        let full_at = if lease.trusts_mirror { full_at } else { self.now };
        rate.turn_behind(full_at, ahead - leased, cost)
    }

    /// With no lease that covers it, a shared limit pays afterwards.
    pub(super) fn take(&mut self, cost: u32, has_waited: bool) {
        let now = self.now;
        #[cfg(feature = "redis")]
        if let (Source::Redis(_), must_ask) = (self.source, self.must_ask(cost))
            && let Some(shared) = &mut self.state.shared
        {
            if !must_ask {
                return shared.spend(self.key.as_ref(), self.rate.tokens(cost));
            }
            shared.settle(self.limit, self.key.as_ref(), self.rate.tokens(cost).into());
        }
        let take = if has_waited { Bucket::take_after_wait } else { Bucket::take };
        self.bucket(|bucket, rate| take(bucket, rate, cost, now));
    }

    /// For a call in its line that is polled. `None` if it has its turn, and else when to look again.
    pub(super) fn step(
        &mut self,
        place: &mut Place,
        waker: &mut Option<Waker>,
        woken: &mut Woken,
    ) -> Option<Moment> {
        let now = self.now;
        let cost_of_first = self.bucket(|bucket, _| {
            bucket.queue().attend(place, now, waker);
            bucket.queue().cost_of_first().expect("this one waits")
        });
        let due = self.due(cost_of_first);
        let (not_before, ahead, turn) = self.bucket(|bucket, rate| {
            let not_before =
                bucket.queue().wait_for_first(place, due, rate.interval, now, woken)?;
            let ahead = bucket.ahead(Some(place), 0);
            Some((not_before, ahead, rate.turn_behind(bucket.full_at(), ahead, place.cost)))
        })?;
        Some(match self.source {
            Source::Own { look_again_by } if ahead == Load::NONE => not_before.min(look_again_by),
            _ if ahead == Load::NONE => not_before,
            // Early enough that the grace is over by its own turn.
            _ => not_before.max(turn - GRACE.min(self.rate.interval / 2)),
        })
    }
}
