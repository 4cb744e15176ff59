//! One rate, with a bucket for each key, and its controls.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use super::{
    bucket::Bucket,
    check_turn,
    queue::Woken,
    rates::{OwnSettings, Rate, Rates},
};
use crate::{Key, admission::PerKey, call::options, time::Moment, util::Mutex};

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Limit {
    pub(super) id: u64,
    pub(super) state: Mutex<LimitState>,
}

pub(super) struct LimitState {
    pub(super) rates: Rates,
    pub(super) is_per_key: bool,
    pub(super) buckets: PerKey<Bucket>,
    #[cfg(feature = "redis")]
    pub(super) shared: Option<Box<super::shared::Shared>>,
}

/// Where a key's tokens come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    /// Its bucket. If that only stands in for Redis, the first in line has to notice its return.
    Own { look_again_by: Moment },
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    Redis(LeaseView),
}

/// What a process has from Redis for one key.
#[derive(Clone, Copy)]
pub(super) struct LeaseView {
    /// `None` once the lease has ended.
    pub(super) tokens: Option<u64>,
    pub(super) from: Moment,
    /// A call of this many tokens, or more, is not to ask before `ask_at`.
    pub(super) asked_for: u32,
    pub(super) ask_at: Moment,
    pub(super) trusts_mirror: bool,
}

impl Limit {
    pub(super) fn new(interval: Duration) -> Arc<Self> {
        let state = LimitState {
            rates: Rates::new(interval),
            is_per_key: false,
            buckets: PerKey::new(),
            #[cfg(feature = "redis")]
            shared: None,
        };
        Arc::new(Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), state: Mutex::new(state) })
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        self.locked(|LimitState { rates, buckets, .. }, now, woken| {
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
        self.state.lock().rates.common.is_weighted = true;
    }

    pub(super) fn is_weighted(&self) -> bool {
        self.state.lock().rates.common.is_weighted
    }

    pub(crate) fn set_per_key(&self) {
        self.state.lock().is_per_key = true;
    }

    pub(super) fn is_per_key(&self) -> bool {
        self.state.lock().is_per_key
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.state.lock().buckets.max_keys = max_keys;
    }

    pub(crate) fn pause(&self, duration: Duration) {
        self.locked(|LimitState { rates, .. }, now, _| {
            rates.common.paused_until = rates.common.paused_until.max(now + duration)
        });
        #[cfg(feature = "redis")]
        self.link().inspect(|link| link.pause(duration));
    }

    pub(crate) fn pause_key(&self, key: Option<&Key>, duration: Duration) {
        self.change_key(key, |own, now| own.paused_until = own.paused_until.max(now + duration));
        #[cfg(feature = "redis")]
        self.link().inspect(|link| link.pause_key(key, Some(duration)));
    }

    pub(crate) fn set_interval_of(&self, key: &Key, interval: Duration) {
        self.change_key(Some(key), |own, _| own.interval = Some(interval));
    }

    pub(crate) fn reset_key(&self, key: &Key) {
        self.change_key(Some(key), |own, _| *own = OwnSettings::default());
        #[cfg(feature = "redis")]
        self.link().inspect(|link| link.pause_key(Some(key), None));
    }

    fn change_key(&self, key: Option<&Key>, change: impl FnOnce(&mut OwnSettings, Moment)) {
        self.locked(|LimitState { rates, buckets, .. }, now, woken| {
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

    /// Takes more tokens, or gives some back if `tokens` is negative.
    pub(super) fn settle(self: &Arc<Self>, key: Option<&Key>, tokens: i64) {
        self.locked(|state, now, woken| {
            let (rate, _) = state.terms(key, now);
            state.buckets.forget_expired(now);
            state.buckets.with_any(key, |bucket| bucket.settle(rate, tokens, now, woken));
            #[cfg(feature = "redis")]
            if let Some(shared) = &mut state.shared {
                shared.settle(self, key, tokens);
            }
        });
    }

    /// Takes the current call's tokens, if they are there and nobody waits for them.
    #[inline]
    pub(super) fn take_if_free(&self) -> bool {
        let (now, mut state) = (Moment::now(), self.state.lock());
        #[cfg(feature = "redis")]
        if state.shared.is_some() {
            return false;
        }
        let LimitState { rates, is_per_key, buckets, .. } = &mut *state;
        if check_turn(now).is_err() {
            false
        } else if *is_per_key || rates.common.is_weighted {
            state.take_any_if_free(now)
        } else {
            buckets.without_key_mut().take_if_free(rates.common, 1, now)
        }
    }

    pub(super) fn locked<T>(&self, f: impl FnOnce(&mut LimitState, Moment, &mut Woken) -> T) -> T {
        let (mut woken, mut state) = (Woken::default(), self.state.lock());
        let output = f(&mut state, Moment::now(), &mut woken);
        drop(state);
        woken.wake();
        output
    }
}

impl LimitState {
    pub(super) fn terms(&mut self, key: Option<&Key>, now: Moment) -> (Rate, Source) {
        let rate = self.rates.of(key, now);
        #[cfg(feature = "redis")]
        if let Some(shared) = &mut self.shared {
            return shared.terms(key, rate, now);
        }
        (rate, Source::Own { look_again_by: Moment::NEVER })
    }

    #[inline(never)]
    fn take_any_if_free(&mut self, now: Moment) -> bool {
        let key = self.is_per_key.then(options::key).flatten();
        let rate = self.rates.of(key.as_ref(), now);
        let take = |bucket: &mut Bucket| bucket.take_if_free(rate, options::cost(), now);
        self.buckets.with(key.as_ref(), now, take) == Ok(true)
    }
}
