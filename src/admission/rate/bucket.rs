//! The tokens of one key, by GCRA.
//!
//! A token is taken only by the call that uses it, in its own `call` or poll. So a stall cannot leave
//! many calls admitted that then start together.

use std::{mem, time::Duration};

use super::{
    load::Load,
    queue::{GRACE, Place, Queue, Woken},
    rates::Rate,
};
use crate::{admission::Expires, time::Moment};

/// tokio rounds timers up to 1 ms, so without this 300 calls a second would become 250.
const FORGIVEN_LATENESS: Duration = Duration::from_millis(2);

pub(super) struct Bucket {
    /// When it holds the whole burst again.
    full_at: Moment,
    /// The nanoseconds by which the last call was late, and forgiven.
    lag: u32,
    /// `None` while nobody waits.
    pub(super) queue: Option<Box<Queue>>,
}

impl Default for Bucket {
    fn default() -> Self {
        Self { full_at: Moment::LONG_AGO, lag: 0, queue: None }
    }
}

impl Expires for Bucket {
    fn expires_at(&self) -> Moment {
        match self {
            Self { queue: Some(_), .. } => Moment::NEVER,
            Self { lag: 0, .. } => self.full_at,
            _ => self.full_at + FORGIVEN_LATENESS,
        }
    }
}

impl Bucket {
    /// When it has the tokens for a call of this `cost`.
    #[inline]
    pub(super) fn next_token(&self, rate: Rate, cost: u32) -> Moment {
        (self.full_at - rate.to_spare(cost)).max(rate.paused_until)
    }

    pub(super) fn full_at(&self) -> Moment {
        self.full_at
    }

    #[inline]
    pub(super) fn take_if_free(&mut self, rate: Rate, cost: u32, now: Moment) -> bool {
        let is_free = self.queue.is_none() && self.next_token(rate, cost) <= now;
        if is_free {
            self.take(rate, cost, now);
        }
        is_free
    }

    /// For a call that did not wait. One that follows a late call may have been held up by it, so
    /// it is forgiven as much, until the calls have caught up or there is a gap.
    #[inline]
    pub(super) fn take(&mut self, rate: Rate, cost: u32, now: Moment) {
        if self.lag == 0 {
            return self.charge(rate.times(rate.tokens(cost)), now);
        }
        let (lateness, lag) =
            (now.since(self.next_token(rate, cost)), Duration::from_nanos(self.lag.into()));
        let forgiven =
            if lateness < FORGIVEN_LATENESS { lateness.min(lag) } else { Duration::ZERO };
        self.lag = forgiven.subsec_nanos();
        self.charge(rate.times(rate.tokens(cost)), now - forgiven);
    }

    /// For the first in line, whose timer may have been late.
    pub(super) fn take_after_wait(&mut self, rate: Rate, cost: u32, now: Moment) {
        let lateness = now.since(self.next_token(rate, cost));
        let forgiven =
            if lateness < GRACE { lateness.min(FORGIVEN_LATENESS) } else { Duration::ZERO };
        self.lag = forgiven.subsec_nanos();
        let time = rate.times(rate.tokens(cost));
        let surplus =
            self.queue.as_mut().map_or(Duration::ZERO, |queue| mem::take(&mut queue.surplus));
        self.charge(time.saturating_sub(surplus).max(time.min(rate.interval)), now - forgiven);
    }

    #[inline]
    fn charge(&mut self, time: Duration, at: Moment) {
        self.full_at = self.full_at.max(at) + time;
    }

    /// For a limit whose tokens are in Redis.
    #[cfg(feature = "redis")]
    pub(super) fn mirror(&mut self, full_at: Moment) {
        self.full_at = full_at;
    }

    /// Takes more tokens, or gives some back if `tokens` is negative.
    ///
    /// The default burst has room for no refund, so estimates that are too high would waste most of
    /// the rate. There, what is left over pays for the call that is first in line.
    pub(super) fn settle(&mut self, rate: Rate, tokens: i64, now: Moment, woken: &mut Woken) {
        let time = rate.times(tokens.unsigned_abs().try_into().unwrap_or(u32::MAX));
        if tokens >= 0 {
            return self.charge(time, now);
        }
        let owed = self.full_at.since(now);
        self.full_at = self.full_at - time.min(owed);
        if let Some(queue) = self.queue.as_mut().filter(|_| rate.burst.is_none()) {
            queue.surplus = queue.surplus.saturating_add(time.saturating_sub(owed));
        }
        self.wake_first(woken);
    }

    pub(super) fn join(&mut self, priority: i32, cost: u32, since: Moment) -> Place {
        self.queue.get_or_insert_default().join(priority, cost, since)
    }

    pub(super) fn leave(&mut self, place: &Place, woken: &mut Woken) {
        self.queue().leave(place, woken);
        self.queue.take_if(|queue| queue.is_empty());
    }

    /// See [`Queue::ahead`].
    pub(super) fn ahead(&mut self, place: Option<&Place>, priority: i32) -> Load {
        self.queue.as_mut().map_or(Load::NONE, |queue| queue.ahead(place, priority))
    }

    /// For a call that has a place.
    pub(super) fn queue(&mut self) -> &mut Queue {
        self.queue.as_mut().expect("a place is in a queue")
    }

    /// Keeps the tokens that are owed, so that a new rate allows no new burst.
    pub(super) fn change_interval(
        &mut self,
        old: Duration,
        new: Duration,
        now: Moment,
        woken: &mut Woken,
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
        self.wake_first(woken);
        self.queue.iter_mut().for_each(|queue| queue.wake_all_if_much_faster(old, new, woken));
    }

    pub(super) fn wake_all(&mut self, woken: &mut Woken) {
        self.queue.iter_mut().for_each(|queue| queue.wake_all(woken));
    }

    pub(super) fn wake_first(&mut self, woken: &mut Woken) {
        self.queue.iter_mut().for_each(|queue| queue.wake_first(woken));
    }
}
