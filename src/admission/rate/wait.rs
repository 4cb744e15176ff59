//! A call's wait for its token.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{RateLimiter, State, bucket::Step, check_turn, queue::Place};
use crate::{
    Key,
    call::{LastCheck, Refusal},
    time::{Moment, ReusedTimer, Timer},
};

pub(crate) struct TokenWait {
    limiter: Arc<RateLimiter>,
    /// That of its bucket.
    key: Option<Key>,
    /// The key under which it counts against a limit on each key's queue.
    counted_as: Option<Key>,
    /// `None` once it has the token.
    place: Option<Place>,
    was_polled: bool,
    last_check: LastCheck,
    timer: (Moment, ReusedTimer),
}

impl TokenWait {
    pub(super) fn new(
        limiter: Arc<RateLimiter>,
        key: Option<Key>,
        counted_as: Option<Key>,
        place: Place,
    ) -> Self {
        Self {
            limiter,
            key,
            counted_as,
            place: Some(place),
            was_polled: false,
            last_check: LastCheck::new(),
            timer: (Moment::NEVER, ReusedTimer::at(None)),
        }
    }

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
        self.limiter.locked(|State { rates, buckets, waiting, .. }, now, woken| {
            let rate = rates.of(self.key.as_ref(), now);
            buckets.with(self.key.as_ref(), now, |bucket| {
                let step = bucket.step(place, rate, now, &mut waker, woken);
                // Later on, only the first in line knows its turn exactly.
                let turn = if is_first_poll {
                    bucket.turn_of(place, rate)
                } else {
                    bucket.next_token(rate, place.cost)
                };
                check_turn(turn.max(now))?;
                if may_start && matches!(step, Step::TakeToken) {
                    bucket.take_after_wait(rate, place.cost, now);
                    _own = bucket.leave(place, woken);
                    waiting.remove(self.counted_as.as_ref());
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
                state.waiting.remove(self.counted_as.as_ref());
                state.buckets.with(self.key.as_ref(), now, |bucket| bucket.leave(place, woken))
            });
        }
    }
}
