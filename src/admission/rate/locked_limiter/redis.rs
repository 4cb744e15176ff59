//! How a call asks Redis, once no limit blocks it and some have no lease for it.
//!
//! It sends one request for all those limits, and stays at the front of the queue of one of them until
//! the driver wakes it. It takes the tokens of its other limits as it asks, and *holds* them. Otherwise
//! the calls of every other key would find the same tokens, and all of them would ask too. Unless
//! Redis grants the request at once, they are put back.

use std::{mem, time::Duration};

use super::LockedLimiter;
use crate::{
    admission::rate::{
        load::Load,
        locked_limit::DRIVER_RECHECK,
        shared::message::Request,
        source::{HORIZON, RequestStatus, TokenSource},
    },
    call,
    time::Moment,
};

impl LockedLimiter<'_> {
    /// Sends the request. Returns when to check again if the driver has not woken the call by then.
    pub(super) fn ask_redis(&mut self) -> Moment {
        let (own_queue, _) = *self.caller.limit_place.as_ref().expect("a call asks from a queue");
        let is_complete = (0..self.limits.len()).all(|index| self.must_ask(index));
        let mut request = Request::new(self.patience(), is_complete, self.now);
        let waiting_for_key = self.waiting_for_key();
        let others = (0..self.limits.len()).filter(|index| *index != own_queue);
        for index in [own_queue].into_iter().chain(others) {
            let must_ask = self.must_ask(index);
            let limit = &mut self.limits[index];
            if must_ask {
                // The calls of one key cannot use much of a limit that is for all keys, so they count
                // only towards a bucket that has the same key as their queue.
                let waiting = if limit.key == self.queue_key { waiting_for_key } else { 0 };
                limit.shared_bucket(|shared, key, bucket| {
                    shared.add_to_request(&mut request, key, bucket, waiting);
                });
                if let TokenSource::Redis(lease) = &mut limit.source {
                    lease.request = RequestStatus::Sent;
                }
            } else if !self.caller.holds(index) {
                limit.take(self.caller.cost, true);
                self.caller.held_limits |= 1 << index;
                self.caller.held_since = self.now;
            }
        }
        self.limits[own_queue].shared_bucket(|shared, _, _| shared.ask(request));
        let recheck_at = self.now + DRIVER_RECHECK;
        self.set_next_check(recheck_at);
        recheck_at
    }

    /// Returns for how long the call could wait for its tokens.
    fn patience(&self) -> Duration {
        match call::current_deadline() {
            _ if self.caller.is_beyond_queue => Duration::ZERO,
            Some(deadline) => Moment::from(deadline).since(self.now),
            None => Duration::MAX,
        }
    }

    /// Returns how many calls in the queue of this call's key could use a lease.
    ///
    /// If another limit would hold them up, they are not counted. Tokens leased for them would go
    /// unused, and be kept from other processes.
    fn waiting_for_key(&mut self) -> u64 {
        let cost = self.caller.cost;
        let all = self.key_queues.ahead(&self.queue_key, None, i32::MIN);
        let others = self.limits.iter_mut().filter(|limit| !limit.must_ask(cost));
        let last_ready_at =
            others.map(|limit| limit.ready_at(all - Load::of_call(cost), cost)).max();
        if last_ready_at > Some(self.now + HORIZON) { 0 } else { all.calls }
    }

    /// Returns whether the call is still first, and its request is under way or was granted in time.
    ///
    /// Tokens that were held for long are not used. The calls of many keys may have taken them one by
    /// one while Redis was slow, and would now all start together.
    pub(super) fn may_keep_held_tokens(&mut self) -> bool {
        let Some((index, _)) = self.caller.limit_place else { return false };
        let limit = &self.limits[index];
        let TokenSource::Redis(lease) = limit.source else { return false };
        let is_granted = !limit.must_ask(self.caller.cost) && !lease.was_slow;
        (is_granted || lease.request == RequestStatus::Sent)
            && self.limits.iter().all(|limit| limit.rate.paused_until <= self.now)
            && self.ahead_in_key_queue() == Load::NONE
            && self.ahead_in_limit_queue(index) == Load::NONE
    }

    pub(super) fn put_back_held_tokens(&mut self) {
        let held_limits = mem::take(&mut self.caller.held_limits);
        for (index, limit) in self.limits.iter_mut().enumerate() {
            if held_limits & (1 << index) != 0 {
                limit.put_back(self.caller.cost, self.caller.held_since, self.wake_list);
            }
        }
    }
}
