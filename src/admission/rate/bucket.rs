//! The token bucket of one key, kept by the generic cell rate algorithm (GCRA).
//!
//! The bucket stores no count of tokens, and nothing refills it. It stores one moment, `full_at`,
//! at which it will hold its whole burst again (GCRA's "theoretical arrival time"). Until then, it
//! lacks one token for each interval that remains. So:
//!
//! - Taking `n` tokens moves `full_at` later by `n` intervals, counted from now if the bucket is
//!   full already.
//! - `n` tokens are available from `full_at - (burst - n) * interval` on.
//!
//! For example, with an interval of 100 ms and a burst of 3, three calls at time 0 move `full_at`
//! to 300 ms. A fourth can start at 300 - 2 * 100 = 100 ms.
//!
//! A token is taken only by the call that uses it, in its own `call` or poll, and never reserved in
//! advance. Otherwise a stalled runtime would collect admitted calls, which would then all start
//! together.

use std::{mem, time::Duration};

#[cfg(feature = "redis")]
use super::shared::lease::Lease;
use super::{
    load::Load,
    queue::{GRACE, Place, TokenQueue, WakeList},
    rates::Rate,
};
use crate::{admission::Expires, time::Moment};

/// The most by which a late call is backdated when it takes its tokens.
///
/// tokio rounds timers up to 1 ms, so a waiting call nearly always comes a little late. If the next
/// interval were counted from that moment, 300 calls a second would become 250.
const FORGIVEN_LATENESS: Duration = Duration::from_millis(2);

pub(super) struct Bucket {
    /// When the bucket holds the whole burst again. It is full if this is in the past.
    full_at: Moment,
    /// By how much the last call was backdated. See [`FORGIVEN_LATENESS`].
    lag_nanos: u32,
    /// `None` while nobody waits.
    pub(super) queue: Option<Box<TokenQueue>>,
    /// `None` unless the limit is shared.
    #[cfg(feature = "redis")]
    lease: Option<Box<Lease>>,
}

/// What one key has left at some moment.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "http"), expect(dead_code))]
pub(crate) struct Balance {
    /// The most tokens that it can have.
    pub(crate) burst: u32,
    /// The whole tokens that a new call could take without waiting.
    pub(crate) remaining: u32,
    /// When it has the whole burst again, if it takes no more.
    pub(crate) full_at: Moment,
}

impl Default for Bucket {
    fn default() -> Self {
        Self {
            full_at: Moment::LONG_AGO,
            lag_nanos: 0,
            queue: None,
            #[cfg(feature = "redis")]
            lease: None,
        }
    }
}

impl Expires for Bucket {
    /// A bucket can be forgotten once it behaves like a new one: it is full, nobody waits, and the
    /// next call would not be backdated.
    fn expires_at(&self) -> Moment {
        match self {
            Self { queue: Some(_), .. } => Moment::NEVER,
            #[cfg(feature = "redis")]
            Self { lease: Some(lease), .. } => self.full_at.max(lease.expires_at()),
            Self { lag_nanos: 0, .. } => self.full_at,
            _ => self.full_at + FORGIVEN_LATENESS,
        }
    }
}

impl Bucket {
    /// Returns when the bucket has the tokens for a call of this `cost`.
    #[inline]
    pub(super) fn next_token(&self, rate: Rate, cost: u32) -> Moment {
        self.full_at.minus(rate.spare_tokens(cost), rate.interval).max(rate.paused_until)
    }

    pub(super) fn full_at(&self) -> Moment {
        self.full_at
    }

    /// Returns what is left for new calls. `leased` tokens have been taken from the bucket in Redis,
    /// but are still there to be spent.
    #[inline]
    pub(super) fn balance(&self, rate: Rate, leased: u64, now: Moment) -> Balance {
        let burst = rate.burst.unwrap_or(1);
        let waiting = self.queue.as_ref().map_or(Load::NONE, |queue| queue.ahead_of(i32::MIN));
        let full_at = self.full_at.max(now) + rate.time_for(waiting);
        let interval = u64::try_from(rate.interval.as_nanos()).unwrap_or(u64::MAX).max(1);
        let missing = full_at.nanos_since(now).div_ceil(interval).saturating_sub(leased);
        let remaining = match u32::try_from(missing) {
            Ok(missing) if rate.paused_until <= now => burst.saturating_sub(missing),
            _ => 0,
        };
        Balance { burst, remaining, full_at: full_at.max(rate.paused_until) }
    }

    /// Takes a call's tokens if they are there and nobody waits. Returns whether it did.
    #[inline]
    pub(super) fn take_if_free(&mut self, rate: Rate, cost: u32, now: Moment) -> bool {
        let is_free = self.queue.is_none() && self.next_token(rate, cost) <= now;
        if is_free {
            self.take(rate, cost, now);
        }
        is_free
    }

    /// Takes the tokens for a call that did not wait.
    ///
    /// If the previous call was backdated, this one may be late only because it was made after that
    /// one, as in a loop. So it is backdated too, by no more than that one was. This goes on until
    /// the calls have caught up, or one comes after a real gap.
    #[inline]
    pub(super) fn take(&mut self, rate: Rate, cost: u32, now: Moment) {
        if self.lag_nanos == 0 {
            self.full_at = self.full_at.max(now).plus(rate.tokens(cost), rate.interval);
            return;
        }
        let lateness = now.since(self.next_token(rate, cost));
        let lag = Duration::from_nanos(self.lag_nanos.into());
        let forgiven =
            if lateness < FORGIVEN_LATENESS { lateness.min(lag) } else { Duration::ZERO };
        self.lag_nanos = forgiven.subsec_nanos();
        self.charge(rate.time_for_tokens(rate.tokens(cost)), now - forgiven);
    }

    /// Takes the tokens for a call that waited, and backdates it if its timer was late.
    ///
    /// A call that is later than [`GRACE`] was held up by more than a timer, and is not backdated.
    pub(super) fn take_after_wait(&mut self, rate: Rate, cost: u32, now: Moment) {
        let lateness = now.since(self.next_token(rate, cost));
        let forgiven =
            if lateness < GRACE { lateness.min(FORGIVEN_LATENESS) } else { Duration::ZERO };
        self.lag_nanos = forgiven.subsec_nanos();
        let time = rate.time_for_tokens(rate.tokens(cost));
        let surplus =
            self.queue.as_mut().map_or(Duration::ZERO, |queue| mem::take(&mut queue.surplus));
        // Refunds that did not fit into the bucket pay for this call (see `settle`), but never for
        // its first token, so calls are still spaced by at least one interval.
        self.charge(time.saturating_sub(surplus).max(time.min(rate.interval)), now - forgiven);
    }

    /// Takes the tokens that refill in `time`, as if the call had come at `at`.
    #[inline]
    fn charge(&mut self, time: Duration, at: Moment) {
        self.full_at = self.full_at.max(at) + time;
    }

    /// Forgives whatever the bucket would still lack at `latest`.
    #[cfg(feature = "http")]
    pub(super) fn fill_by(&mut self, latest: Moment) {
        self.full_at = self.full_at.min(latest);
    }

    #[cfg(feature = "redis")]
    pub(super) fn lease(&mut self) -> &mut Lease {
        self.lease.get_or_insert_default()
    }

    /// Copies the state of the bucket in Redis, for a shared limit.
    #[cfg(feature = "redis")]
    pub(super) fn mirror(&mut self, full_at: Moment) {
        self.full_at = full_at;
    }

    /// Takes more tokens, or refunds some if `tokens` is negative.
    ///
    /// A bucket cannot be more than full, so a refund is capped at what the bucket lacks. With the
    /// default burst it is often nearly full again by the time a call ends, and estimates that are
    /// too high would then waste most of the rate. In that case the rest of the refund is kept as
    /// the queue's surplus, which pays for the next call that leaves the queue with its tokens.
    pub(super) fn settle(
        &mut self,
        rate: Rate,
        tokens: i64,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        let time = rate.time_for_tokens(tokens.unsigned_abs().try_into().unwrap_or(u32::MAX));
        if tokens >= 0 {
            return self.charge(time, now);
        }
        let owed = self.full_at.since(now);
        self.full_at = self.full_at - time.min(owed);
        if let Some(queue) = self.queue.as_mut().filter(|_| rate.burst.is_none()) {
            queue.surplus = queue.surplus.saturating_add(time.saturating_sub(owed));
        }
        self.wake_first(wake_list);
    }

    /// Adds a call to the queue, which is created for the first one.
    pub(super) fn join(&mut self, priority: i32, cost: u32, since: Moment) -> Place {
        self.queue.get_or_insert_default().join(priority, cost, since)
    }

    /// Removes a call from the queue, which is freed after the last one.
    pub(super) fn leave(&mut self, place: &Place, wake_list: &mut WakeList) {
        self.queue().leave(place, wake_list);
        self.queue.take_if(|queue| queue.is_empty());
    }

    /// See [`TokenQueue::ahead`].
    pub(super) fn ahead(&mut self, place: Option<&Place>, priority: i32) -> Load {
        self.queue.as_mut().map_or(Load::NONE, |queue| queue.ahead(place, priority))
    }

    /// Returns the queue. The caller must hold a [`Place`] in it.
    pub(super) fn queue(&mut self) -> &mut TokenQueue {
        self.queue.as_mut().expect("a place is in a queue")
    }

    /// Rescales `full_at`, so that the bucket lacks as many tokens under the new interval as under
    /// the old one. A change of rate therefore allows no new burst.
    pub(super) fn change_interval(
        &mut self,
        old: Duration,
        new: Duration,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        if self.full_at > now {
            let owed = self
                .full_at
                .since(now)
                .as_nanos()
                .saturating_mul(new.as_nanos())
                .div_ceil(old.as_nanos().max(1));
            self.full_at = now + u64::try_from(owed).map_or(Duration::MAX, Duration::from_nanos);
        }
        self.wake_first(wake_list);
        if let Some(queue) = &mut self.queue {
            queue.wake_all_if_much_faster(old, new, wake_list);
        }
    }

    pub(super) fn wake_all(&mut self, wake_list: &mut WakeList) {
        if let Some(queue) = &mut self.queue {
            queue.wake_all(wake_list);
        }
    }

    pub(super) fn wake_first(&mut self, wake_list: &mut WakeList) {
        if let Some(queue) = &mut self.queue {
            queue.wake_first(wake_list);
        }
    }
}
