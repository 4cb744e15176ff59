//! A limit on calls in a span of time, with a line, that can change while in use.
//!
//! It runs no task. Each waiting call has a timer, and dropping its [`TokenWait`] is the only way
//! to give up its place.

mod bucket;
mod load;
mod queue;
mod rates;
mod wait;

use std::{sync::Arc, time::Duration};

pub(crate) use self::wait::TokenWait;
use self::{
    bucket::Bucket,
    queue::Woken,
    rates::{OwnSettings, Rates},
};
use super::{PerKey, WaitingPerKey, has_room};
use crate::{
    Key,
    call::{self, Refusal, options},
    snapshot::{Inspect, KeySnapshot, LayerSnapshot},
    time::Moment,
    util::{Mutex, MutexGuard, wake},
};

pub(crate) struct RateLimiter(Mutex<State>);

struct State {
    rates: Rates,
    is_per_key: bool,
    buckets: PerKey<Bucket>,
    waiting: Waiting,
}

/// The calls that wait, in all buckets together.
#[derive(Default)]
struct Waiting {
    total: usize,
    per_key: WaitingPerKey,
}

impl Waiting {
    /// Counts the current call, if there is room. Gives the key for `remove`.
    fn add(&mut self, queue_limit: Option<usize>, turn: Moment) -> Result<Option<Key>, Refusal> {
        let key = self.per_key.limit.and_then(|_| options::key());
        if !has_room(self.total, queue_limit)
            || key.as_ref().is_some_and(|key| !self.per_key.has_room_for(key))
        {
            return Err(Refusal::RateLimited(turn));
        }
        self.total += 1;
        Ok(key.inspect(|key| self.per_key.add(key)))
    }

    fn remove(&mut self, key: Option<&Key>) {
        self.total -= 1;
        key.inspect(|key| self.per_key.remove(key));
    }
}

/// Whether a call that gets its token at `turn` may still start.
#[inline]
fn check_turn(turn: Moment) -> Result<(), Refusal> {
    match call::deadline_in_force().map(Moment::from) {
        Some(deadline) if turn >= deadline => Err(Refusal::TokenTooLate { deadline, turn }),
        _ => Ok(()),
    }
}

impl RateLimiter {
    pub(crate) fn new(interval: Duration) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            rates: Rates::new(interval),
            is_per_key: false,
            buckets: PerKey::new(),
            waiting: Waiting::default(),
        })))
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        self.locked(|State { rates, buckets, .. }, now, woken| {
            let old = std::mem::replace(&mut rates.common.interval, interval);
            if old != interval {
                buckets.for_each(|key, bucket| {
                    if !key.is_some_and(|key| rates.has_own_interval(key)) {
                        bucket.change_interval(old, interval, now, woken);
                    }
                });
            }
        });
    }

    pub(crate) fn set_burst(&self, burst: u32) {
        self.locked(|state, _, woken| {
            state.rates.common.burst = Some(burst);
            state.buckets.for_each(|_, bucket| bucket.wake_first(woken));
        });
    }

    pub(crate) fn set_weighted(&self) {
        self.0.lock().rates.common.is_weighted = true;
    }

    pub(crate) fn set_per_key(&self) {
        self.0.lock().is_per_key = true;
    }

    pub(crate) fn is_per_key(&self) -> bool {
        self.0.lock().is_per_key
    }

    pub(crate) fn set_queue_limit_per_key(&self, limit: Option<usize>) {
        self.0.lock().waiting.per_key.limit = limit;
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.0.lock().buckets.max_keys = max_keys;
    }

    pub(crate) fn pause(&self, duration: Duration) {
        self.locked(|State { rates, .. }, now, _| {
            rates.common.paused_until = rates.common.paused_until.max(now + duration)
        });
    }

    pub(crate) fn pause_key(&self, key: Option<&Key>, duration: Duration) {
        self.change_key(key, |own, now| own.paused_until = own.paused_until.max(now + duration));
    }

    /// Pauses the calls that share the current one's tokens.
    #[cold]
    pub(crate) fn pause_current(&self, duration: Duration) {
        if self.is_per_key() {
            self.pause_key(options::key().as_ref(), duration);
        } else {
            self.pause(duration);
        }
    }

    /// Takes more tokens, or gives some back if `tokens` is negative.
    pub(crate) fn settle(&self, key: Option<&Key>, tokens: i64) {
        self.locked(|State { rates, buckets, .. }, now, woken| {
            let rate = rates.of(key, now);
            buckets.forget_expired(now);
            buckets.with_any(key, |bucket| bucket.settle(rate, tokens, now, woken));
        });
    }

    pub(crate) fn set_interval_of(&self, key: &Key, interval: Duration) {
        self.change_key(Some(key), |own, _| own.interval = Some(interval));
    }

    pub(crate) fn reset_key(&self, key: &Key) {
        self.change_key(Some(key), |own, _| *own = OwnSettings::default());
    }

    fn change_key(&self, key: Option<&Key>, change: impl FnOnce(&mut OwnSettings, Moment)) {
        self.locked(|State { rates, buckets, .. }, now, woken| {
            let old = rates.of(key, now);
            rates.change(key, now, |own| change(own, now));
            let new = rates.of(key, now);
            // A key that is refused here has no bucket, so no tokens to convert and no calls.
            let _ = buckets.with(key, now, |bucket| {
                if new.interval != old.interval {
                    bucket.change_interval(old.interval, new.interval, now, woken);
                }
                if new.paused_until < old.paused_until {
                    bucket.wake_all(woken);
                }
            });
        });
    }

    /// Takes a token for the current call, or else a place among fewer than `queue_limit`.
    #[inline]
    pub(crate) fn enter(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        let now = Moment::now();
        let mut guard = self.0.lock();
        let State { rates, is_per_key, buckets, waiting } = &mut *guard;
        let bucket = buckets.without_key_mut();
        let is_plain = !*is_per_key && !rates.common.is_weighted && waiting.total == 0;
        if is_plain && bucket.next_token(rates.common, 1) <= now {
            check_turn(now)?;
            bucket.take(rates.common, 1, now);
            return Ok(None);
        }
        self.enter_any(guard, now, queue_limit)
    }

    #[inline(never)]
    fn enter_any(
        self: &Arc<Self>,
        mut guard: MutexGuard<'_, State>,
        now: Moment,
        queue_limit: Option<usize>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        let State { rates, is_per_key, buckets, waiting } = &mut *guard;
        let key = is_per_key.then(options::key).flatten();
        let (rate, cost) = (rates.of(key.as_ref(), now), options::cost());
        let place = buckets.with(key.as_ref(), now, |bucket| {
            let turn = bucket.turn_of_newcomer(rate, cost, now, options::priority);
            check_turn(turn.map_or(now, |turn| turn.max(now)))?;
            let Some(turn) = turn else {
                bucket.take(rate, cost, now);
                return Ok(None);
            };
            let counted_as = waiting.add(queue_limit, turn)?;
            Ok(Some((bucket.join(options::priority(), cost, now), counted_as)))
        })??;
        drop(guard);
        Ok(place.map(|(place, counted_as)| {
            Box::new(TokenWait::new(Arc::clone(self), key, counted_as, place))
        }))
    }

    fn locked<T>(&self, f: impl FnOnce(&mut State, Moment, &mut Woken) -> T) -> T {
        let (mut woken, mut state) = (Woken::default(), self.0.lock());
        let output = f(&mut state, Moment::now(), &mut woken);
        drop(state);
        woken.others.into_iter().map(Some).chain([woken.first]).for_each(wake);
        output
    }
}

impl Inspect for RateLimiter {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let (mut state, now) = (self.0.lock(), Moment::now());
        layer.is_at_max_keys = state.buckets.is_full(now);
        layer.queued = Some(state.waiting.total);
        for (key, bucket) in state.buckets.iter() {
            let queued =
                bucket.waiters().inspect(|since| layer.add_waiter(*since, now, key)).count();
            if let Some(key) = key.filter(|_| queued > 0).cloned() {
                layer.add_key(KeySnapshot { key, running: 0, queued, breaker: None });
            }
        }
    }
}
