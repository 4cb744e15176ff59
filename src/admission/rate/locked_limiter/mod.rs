//! Decides what one call does next, with the locks of all its layer's limits held.
//!
//! Under a single limit, a call waits in that limit's queue until it is first and its tokens are
//! due. Under several, it goes through these steps:
//!
//! 1. It waits in the layer's queue for its key until it is first there.
//! 2. It finds a limit that blocks it, and waits in that limit's queue until it is first and the
//!    tokens are due. It takes nothing yet, since it would hold those tokens unused while it waits
//!    for another limit.
//! 3. If another limit blocks it now, it moves to that limit's queue, and repeats step 2.
//! 4. Once none does, it takes the tokens of all limits. If some are in Redis and no lease covers
//!    them, it asks for those and goes on waiting, as `redis.rs` describes.
//!
//! Invariants:
//! 1. A call takes from every limit in one step, or from none. What it holds while it asks Redis is
//!    put back unless it starts.
//! 2. A call waits in the queue of at most one limit, which it joined because that limit kept it
//!    from starting.
//! 3. Once a call has reached the front of a limit's queue with the tokens due, it need not wait
//!    behind that queue again. Otherwise two calls could send each other from queue to queue for
//!    ever.

#[cfg(feature = "redis")]
mod redis;

use std::{mem, sync::Arc, task::Waker, time::Duration};

use super::{
    RateLimiter, check_deadline,
    load::Load,
    locked_limit::LockedLimit,
    per_key_queues::PerKeyQueues,
    queue::{GRACE, Place, WakeList},
    source::{HORIZON, TokenSource},
};
use crate::{
    Key,
    call::{Refusal, options},
    time::Moment,
    util::MutexGuard,
};

/// What one call asks for, and where it waits.
pub(super) struct Caller {
    key: Option<Key>,
    priority: i32,
    cost: u32,
    /// A bit for each limit that is per key, by the limit's index.
    per_key_limits: u32,
    /// A bit for each limit in whose queue the call has reached the front. See invariant 3.
    reached_front: u32,
    /// A bit for each limit whose tokens the call has taken while it asks Redis for the others.
    held_limits: u32,
    #[cfg(feature = "redis")]
    held_since: Moment,
    status: WaitStatus,
    /// Whether the queue was full when the call came. It may then wait for a reply from Redis, but
    /// not for tokens.
    is_beyond_queue: bool,
    /// The call's place in the queue of its key. Only a layer with several limits has such queues.
    key_place: Option<Place>,
    /// The index of the limit in whose queue the call waits, and its place there.
    limit_place: Option<(usize, Place)>,
}

/// Whether a call is counted among the waiting calls of its layer.
enum WaitStatus {
    NotWaiting,
    Waiting {
        /// Whether it is also counted under its key, since the waiting calls of each key are limited.
        is_counted_by_key: bool,
    },
}

impl Caller {
    /// The most limits that a layer can have, since each needs a bit in the masks above.
    pub(super) const MAX_LIMITS: usize = u32::BITS as usize;

    /// Reads the current call's key, priority and cost from its context.
    pub(super) fn current(limiter: &RateLimiter) -> Self {
        let bits = limiter.all().enumerate().map(|(n, limit)| u32::from(limit.is_per_key()) << n);
        Self {
            key: options::key(),
            priority: options::priority(),
            cost: options::cost(),
            per_key_limits: bits.sum(),
            reached_front: 0,
            held_limits: 0,
            #[cfg(feature = "redis")]
            held_since: Moment::LONG_AGO,
            status: WaitStatus::NotWaiting,
            is_beyond_queue: false,
            key_place: None,
            limit_place: None,
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.status, WaitStatus::Waiting { .. })
    }

    fn holds(&self, limit: usize) -> bool {
        self.held_limits & (1 << limit) != 0
    }

    /// Returns the call's key if any of the limits in the mask `limits` is per key.
    fn key_for(&self, limits: u32) -> Option<Key> {
        self.key.as_ref().filter(|_| self.per_key_limits & limits != 0).cloned()
    }
}

/// What a waiting call has to do next.
pub(super) enum Step {
    /// Nothing blocks the call. If `may_start` was set, its tokens have been taken.
    Start,
    /// The call has moved to another limit's queue or put tokens back, and has to step again.
    CheckAgain,
    /// The call has to step again at this time, or when it is woken.
    WaitUntil(Moment),
}

/// A [`RateLimiter`] with all its locks held on behalf of one call.
pub(super) struct LockedLimiter<'a> {
    caller: &'a mut Caller,
    key_queues: MutexGuard<'a, PerKeyQueues>,
    /// Selects the call's per-key queue. It is `None` for every call if no limit is per key.
    queue_key: Option<Key>,
    limits: Vec<LockedLimit<'a>>,
    now: Moment,
    wake_list: &'a mut WakeList,
}

impl LockedLimiter<'_> {
    /// Takes all the locks, runs `f`, releases them, and then wakes the calls that `f` listed.
    pub(super) fn run<T>(
        limiter: &RateLimiter,
        caller: &mut Caller,
        f: impl FnOnce(&mut LockedLimiter<'_>) -> T,
    ) -> T {
        let mut wake_list = WakeList::default();
        let key_queues = limiter.key_queues.lock();
        let now = Moment::now();
        let lock = |(index, limit)| LockedLimit::lock(limit, caller.key_for(1_u32 << index), now);
        let limits = Vec::from_iter(limiter.all().map(Arc::as_ref).enumerate().map(lock));
        let queue_key = caller.key_for(u32::MAX);
        let output = f(&mut LockedLimiter {
            caller,
            key_queues,
            queue_key,
            limits,
            now,
            wake_list: &mut wake_list,
        });
        wake_list.wake();
        output
    }

    /// Takes the tokens for a new call if they are there and nobody is ahead of it.
    ///
    /// It cannot wait for Redis, so a shared limit goes by its lease and its mirror, however old.
    pub(super) fn try_take(&mut self) -> Result<(), Refusal> {
        self.make_room_for_key()?;
        for limit in &mut self.limits {
            if let TokenSource::Redis(lease) = &mut limit.source {
                lease.trusts_mirror = true;
            }
        }
        let ready_at = self.ready_at(true);
        let is_first = self.ahead_in_key_queue() == Load::NONE
            && (0..self.limits.len()).all(|index| self.ahead_in_limit_queue(index) == Load::NONE);
        if !is_first || ready_at > self.now {
            return Err(Refusal::RateLimited(ready_at));
        }
        self.take(false);
        Ok(())
    }

    /// Takes the tokens for a new call, or queues it, or refuses it. Afterwards,
    /// [`Caller::is_waiting`] tells the first two apart.
    pub(super) fn enter(&mut self, queue_limit: Option<usize>) -> Result<(), Refusal> {
        self.make_room_for_key()?;
        let ready_at = self.ready_at(true);
        check_deadline(ready_at)?;
        let is_first = self.ahead_in_key_queue() == Load::NONE;
        let blocking_limit = self.blocking_limit().or_else(|| self.limit_to_ask());
        if is_first && blocking_limit.is_none() {
            self.take(false);
            return Ok(());
        }
        let key = self.key_queues.per_key.limit.and_then(|_| self.caller.key.clone());
        if !self.key_queues.has_room(queue_limit, key.as_ref()) {
            // A round trip to Redis is not a wait for tokens. If it counted as one, a shared limit
            // with a queue limit of 0 would refuse calls for which Redis has tokens.
            if !self.waits_only_for_redis() {
                return Err(Refusal::RateLimited(ready_at));
            }
            self.caller.is_beyond_queue = true;
        }
        self.key_queues.count_in(key.as_ref());
        self.caller.status = WaitStatus::Waiting { is_counted_by_key: key.is_some() };
        if self.limits.len() > 1 {
            let Caller { priority, cost, .. } = *self.caller;
            let place = self.key_queues.join(self.queue_key.clone(), priority, cost, self.now);
            self.caller.key_place = Some(place);
        }
        if let Some(index) = blocking_limit.filter(|_| is_first) {
            self.join_limit_queue(index);
            self.set_next_check(ready_at);
        }
        Ok(())
    }

    /// Handles a poll of a waiting call. The tokens are taken only if `may_start` is set.
    ///
    /// The two wakers are swapped with those that the call left in its queues, so that the caller
    /// can drop the old ones after unlocking.
    pub(super) fn step(
        &mut self,
        [key_queue_waker, limit_queue_waker]: &mut [Option<Waker>; 2],
        is_first_poll: bool,
        may_start: bool,
    ) -> Result<Step, Refusal> {
        #[cfg(feature = "redis")]
        if self.caller.held_limits != 0 && !self.may_keep_held_tokens() {
            self.put_back_held_tokens();
            return Ok(Step::CheckAgain);
        }
        // After the first poll, the load ahead is only an estimate, which must not refuse a call.
        // So later polls check only whether the call would be too late even if it were first.
        check_deadline(self.ready_at(is_first_poll))?;
        if self.caller.is_beyond_queue
            && let ready_at = self.ready_at(true)
            && ready_at > self.now
            && !self.waits_only_for_redis()
        {
            return Err(Refusal::RateLimited(ready_at));
        }
        if let Some(at) = self.step_in_queues(key_queue_waker, limit_queue_waker) {
            return Ok(self.wait_until(at));
        }

        let current_limit = self.caller.limit_place.as_ref().map(|(index, _)| *index);
        // A call asks Redis from the queue of a limit that it asks for, so that it does not hold up
        // the queue of another limit during the round trip.
        let to_ask = self.limit_to_ask().filter(|index| Some(*index) != current_limit);
        if let Some(index) = self.blocking_limit().or(to_ask) {
            self.join_limit_queue(index);
            return Ok(Step::CheckAgain);
        }
        if may_start {
            #[cfg(feature = "redis")]
            if self.limit_to_ask().is_some() {
                let recheck_at = self.ask_redis();
                return Ok(self.wait_until(recheck_at));
            }
            self.take(true);
            self.leave();
        }
        Ok(Step::Start)
    }

    /// Returns the step for a call that has to check again at `at`, unless it is woken before.
    fn wait_until(&mut self, at: Moment) -> Step {
        let Caller { cost, is_beyond_queue, .. } = *self.caller;
        let waits_for_driver = matches!(&self.limits[..], [only] if only.waits_for_driver(cost));
        if waits_for_driver && self.ahead_in_limit_queue(0) == Load::NONE {
            // The driver wakes the first waiter, so most calls with a key of their own need no timer.
            return Step::WaitUntil(Moment::NEVER);
        }
        // A call beyond the queue's limit checks often, so that it is refused soon after it turns out
        // to be waiting for tokens.
        Step::WaitUntil(if is_beyond_queue { at.min(self.now + GRACE) } else { at })
    }

    /// Removes the call from its queues, and from the count of waiting calls.
    pub(super) fn leave(&mut self) {
        #[cfg(feature = "redis")]
        if self.caller.held_limits != 0 {
            self.put_back_held_tokens();
        }
        self.leave_limit_queue();
        if let Some(place) = self.caller.key_place.take() {
            self.key_queues.leave(&self.queue_key, &place, self.now, self.wake_list);
        }
        let status = mem::replace(&mut self.caller.status, WaitStatus::NotWaiting);
        if let WaitStatus::Waiting { is_counted_by_key } = status {
            self.key_queues.count_out(self.caller.key.as_ref().filter(|_| is_counted_by_key));
        }
    }

    /// Refuses the call if its key is new to a limit that has `max_keys` keys already.
    fn make_room_for_key(&mut self) -> Result<(), Refusal> {
        let make_room = |limit: &mut LockedLimit<'_>| {
            limit.state.buckets.make_room(limit.key.as_ref(), self.now)
        };
        self.limits.iter_mut().try_for_each(make_room)
    }

    /// Returns the earliest time at which every limit has the call's tokens. The calls ahead of it
    /// are included only if `counts_others` is set.
    fn ready_at(&mut self, counts_others: bool) -> Moment {
        let mut latest = self.now;
        for index in 0..self.limits.len() {
            latest = latest.max(self.ready_at_limit(index, counts_others));
        }
        latest
    }

    /// Returns the earliest time at which the limit at `index` has the call's tokens.
    fn ready_at_limit(&mut self, index: usize, counts_others: bool) -> Moment {
        if self.caller.holds(index) {
            return self.now;
        }
        let ahead =
            counts_others.then(|| self.ahead_in_key_queue().max(self.ahead_in_limit_queue(index)));
        self.limits[index].ready_at(ahead.unwrap_or(Load::NONE), self.caller.cost)
    }

    /// Returns whether every limit is thought to have the call's tokens, and one of them is in
    /// Redis, which has yet to confirm that.
    fn waits_only_for_redis(&mut self) -> bool {
        let is_in_redis = |limit: &LockedLimit<'_>| matches!(limit.source, TokenSource::Redis(_));
        self.limits.iter().any(is_in_redis)
            && (0..self.limits.len()).all(|index| {
                let slack = if is_in_redis(&self.limits[index]) { HORIZON } else { Duration::ZERO };
                self.ready_at_limit(index, true) <= self.now + slack
            })
    }

    fn ahead_in_key_queue(&mut self) -> Load {
        self.key_queues.ahead(&self.queue_key, self.caller.key_place.as_ref(), self.caller.priority)
    }

    fn ahead_in_limit_queue(&mut self, index: usize) -> Load {
        let Caller { limit_place, reached_front, priority, .. } = &*self.caller;
        let place = limit_place.as_ref().filter(|(at, _)| *at == index).map(|(_, place)| place);
        // The call has waited in this queue before, and need not do so again (invariant 3).
        if place.is_none() && reached_front & (1 << index) != 0 {
            return Load::NONE;
        }
        self.limits[index].bucket(|bucket, _| bucket.ahead(place, *priority))
    }

    /// Returns the index of a limit that keeps the call from starting, because others are ahead of
    /// it there or the tokens are not due.
    ///
    /// A per-key limit is preferred, since waiting there holds up no other key.
    fn blocking_limit(&mut self) -> Option<usize> {
        let Caller { cost, per_key_limits, .. } = *self.caller;
        let now = self.now;
        let blocking = (0..self.limits.len()).filter(|&index| {
            !self.caller.holds(index)
                && (self.ahead_in_limit_queue(index) != Load::NONE
                    || self.limits[index].due(cost) > now)
        });
        blocking.min_by_key(|index| per_key_limits & (1 << index) == 0)
    }

    /// Returns the index of a limit whose tokens the call has to ask Redis for.
    ///
    /// A limit for all keys is preferred, since the calls of other keys wait for that reply too.
    fn limit_to_ask(&self) -> Option<usize> {
        let to_ask = (0..self.limits.len()).filter(|index| self.must_ask(*index));
        to_ask.min_by_key(|index| self.caller.per_key_limits & (1 << index) != 0)
    }

    fn must_ask(&self, index: usize) -> bool {
        self.limits[index].must_ask(self.caller.cost) && !self.caller.holds(index)
    }

    /// Takes the tokens that the call does not hold yet. All of them are spent from now on.
    fn take(&mut self, has_waited: bool) {
        for (index, limit) in self.limits.iter_mut().enumerate() {
            if !self.caller.holds(index) {
                limit.take(self.caller.cost, has_waited);
            }
        }
        self.caller.held_limits = 0;
    }

    /// Registers the call in its queues. Returns `None` if neither holds it up, and otherwise when
    /// it should check again.
    fn step_in_queues(
        &mut self,
        key_queue_waker: &mut Option<Waker>,
        limit_queue_waker: &mut Option<Waker>,
    ) -> Option<Moment> {
        if let Some(at) = self.step_in_key_queue(key_queue_waker) {
            // Only the first call of a key may wait in a limit's queue. This one may have been
            // first until a call of a higher priority came, or one that was passed over returned.
            self.leave_limit_queue();
            return Some(at);
        }
        let at = self.step_in_limit_queue(limit_queue_waker)?;
        self.set_next_check(at);
        Some(at)
    }

    /// Returns `None` if the call is the first of its key or the layer has a single limit, and
    /// otherwise when it should check again.
    fn step_in_key_queue(&mut self, waker: &mut Option<Waker>) -> Option<Moment> {
        let place = self.caller.key_place.as_mut()?;
        let time_for = |ahead| {
            let times = self.limits.iter().map(|limit| limit.rate.time_for(ahead));
            times.fold(Duration::ZERO, Duration::max)
        };
        self.key_queues.step(&self.queue_key, place, time_for, self.now, waker, self.wake_list)
    }

    /// Tells the calls behind this one, which is the first of its key, when it will check again.
    fn set_next_check(&mut self, at: Moment) {
        if self.caller.key_place.is_some() {
            self.key_queues.set_next_check(&self.queue_key, at);
        }
    }

    /// Returns `None` if the call is in no limit's queue, or is first there with its tokens due.
    /// Otherwise it returns when the call should check again.
    fn step_in_limit_queue(&mut self, waker: &mut Option<Waker>) -> Option<Moment> {
        let (index, place) = self.caller.limit_place.as_mut()?;
        let wait = self.limits[*index].step(place, waker, self.wake_list);
        if wait.is_none() {
            self.caller.reached_front |= 1 << *index;
        }
        wait
    }

    /// Moves the call to the queue of the limit at `index`, out of any other (invariant 2).
    fn join_limit_queue(&mut self, index: usize) {
        self.leave_limit_queue();
        let Caller { priority, cost, .. } = *self.caller;
        let place = self.limits[index].bucket(|bucket, _| bucket.join(priority, cost, self.now));
        self.caller.limit_place = Some((index, place));
    }

    fn leave_limit_queue(&mut self) {
        if let Some((index, place)) = self.caller.limit_place.take() {
            self.limits[index].leave(&place, self.wake_list);
        }
    }
}
