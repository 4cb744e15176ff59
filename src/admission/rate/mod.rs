//! A limit on calls in a span of time, with a line, that can change while in use.
//!
//! It runs no task. Each waiting call has a timer, and dropping its [`TokenWait`] is the only way
//! to give up its place.

mod bucket;
mod queue;

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use self::{
    bucket::{Bucket, Rate, Step},
    queue::{Place, Woken},
};
use super::{PerKey, has_room};
use crate::{
    Key,
    call::{LastCheck, Refusal, options},
    snapshot::{Inspect, KeySnapshot, LayerSnapshot},
    time::{self, Moment, ReusedTimer, Timer},
    util::{Mutex, wake},
};

pub(crate) struct RateLimiter(Mutex<State>);

struct State {
    rate: Rate,
    is_per_key: bool,
    buckets: PerKey<Bucket>,
    /// In all buckets together.
    waiting: usize,
}

/// Whether a call that gets its token at `turn` may still start.
fn check_turn(turn: Moment) -> Result<(), Refusal> {
    if time::deadline_in_force().is_some_and(|at| turn >= at.into()) {
        Err(Refusal::TooLate)
    } else {
        Ok(())
    }
}

impl RateLimiter {
    pub(crate) fn new(interval: Duration) -> Arc<Self> {
        let rate = Rate { interval, burst: 1, paused_until: Moment::LONG_AGO };
        Arc::new(Self(Mutex::new(State {
            rate,
            is_per_key: false,
            buckets: PerKey::new(),
            waiting: 0,
        })))
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        self.locked(|state, now, woken| {
            let old = std::mem::replace(&mut state.rate.interval, interval);
            if old != interval {
                state
                    .buckets
                    .for_each(|_, bucket| bucket.change_interval(old, interval, now, woken));
            }
        });
    }

    pub(crate) fn set_burst(&self, burst: u32) {
        self.locked(|state, _, woken| {
            state.rate.burst = burst;
            state.buckets.for_each(|_, bucket| bucket.wake_first(woken));
        });
    }

    pub(crate) fn set_per_key(&self) {
        self.0.lock().is_per_key = true;
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.0.lock().buckets.max_keys = max_keys;
    }

    pub(crate) fn pause(&self, duration: Duration) {
        self.locked(|state, now, _| {
            state.rate.paused_until = state.rate.paused_until.max(now + duration)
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
        let State { rate, is_per_key, buckets, waiting } = &mut *guard;
        let key = is_per_key.then(options::key).flatten();
        let place = buckets.with(key.as_ref(), now, |bucket| {
            let turn = bucket.turn_of_newcomer(*rate, now, options::priority);
            check_turn(turn.map_or(now, |turn| turn.max(now)))?;
            if turn.is_none() {
                bucket.take_token(*rate, now);
                return Ok(None);
            }
            if !has_room(*waiting, queue_limit) {
                return Err(Refusal::Rejected);
            }
            *waiting += 1;
            Ok(Some(bucket.join(options::priority(), now)))
        })??;
        drop(guard);
        Ok(place.map(|place| {
            Box::new(TokenWait {
                limiter: Arc::clone(self),
                key,
                place: Some(place),
                was_polled: false,
                last_check: LastCheck::new(),
                timer: (Moment::NEVER, ReusedTimer::at(None)),
            })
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
        layer.refuses_new_keys = state.buckets.is_full(now);
        layer.queued = Some(state.waiting);
        for (key, bucket) in state.buckets.iter() {
            let queued =
                bucket.waiters().inspect(|since| layer.add_waiter(*since, now, key)).count();
            if let Some(key) = key.filter(|_| queued > 0).cloned() {
                layer.add_key(KeySnapshot { key, running: 0, queued, breaker: None });
            }
        }
    }
}

/// A call's wait for its token.
pub(crate) struct TokenWait {
    limiter: Arc<RateLimiter>,
    key: Option<Key>,
    /// `None` once it has the token.
    place: Option<Place>,
    was_polled: bool,
    last_check: LastCheck,
    timer: (Moment, ReusedTimer),
}

impl TokenWait {
    /// Ready once the call has its token, or cannot have it before its deadline.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let mut may_start = false;
        while self.place.is_some() {
            match self.step(cx, may_start)? {
                Step::TakeToken if may_start => self.place = None,
                Step::TakeToken => {
                    ready!(self.last_check.poll(cx))?;
                    may_start = true;
                }
                Step::WaitUntil(at) => {
                    if at != self.timer.0 {
                        Pin::new(&mut self.timer.1).stop();
                        self.timer = (at, ReusedTimer::at(at.to_instant()));
                    }
                    ready!(Pin::new(&mut self.timer.1).poll(cx));
                }
            }
        }
        Pin::new(&mut self.timer.1).stop();
        Poll::Ready(Ok(()))
    }

    fn step(&mut self, cx: &Context<'_>, may_start: bool) -> Result<Step, Refusal> {
        let place = self.place.as_mut().expect("it still waits");
        let is_first_poll = !std::mem::replace(&mut self.was_polled, true);
        let (mut waker, mut _own) = (Some(cx.waker().clone()), None);
        self.limiter.locked(|State { rate, buckets, waiting, .. }, now, woken| {
            buckets.with(self.key.as_ref(), now, |bucket| {
                let step = bucket.step(place, *rate, now, &mut waker, woken);
                // Later on, only the first in line knows its turn exactly.
                let turn = if is_first_poll {
                    bucket.turn_of(place, *rate)
                } else {
                    bucket.next_token(*rate)
                };
                check_turn(turn.max(now))?;
                if may_start && matches!(step, Step::TakeToken) {
                    bucket.take_token_after_wait(*rate, now);
                    _own = bucket.leave(place, woken);
                    *waiting -= 1;
                }
                Ok(step)
            })?
        })
    }
}

impl Drop for TokenWait {
    fn drop(&mut self) {
        if let Some(place) = &self.place {
            let _own = self.limiter.locked(|state, now, woken| {
                state.waiting -= 1;
                state.buckets.with(self.key.as_ref(), now, |bucket| bucket.leave(place, woken))
            });
        }
    }
}
