//! One limit: a rate, a bucket for each key, and the methods that change them.
//!
//! Invariants:
//! 1. The rates, the buckets and their queues are all behind the one lock in [`Limit::state`].
//! 2. A change that can bring tokens sooner wakes the first waiter of each bucket that it affects.
//!    A change that delays them needs no wake, since a waiter checks again when its timer fires.
//! 3. Wakers are collected in a [`WakeList`], and woken after the lock is released.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

#[cfg(feature = "redis")]
use super::shared::{script::PauseScope, state::SharedState};
use super::{
    bucket::{Balance, Bucket},
    check_deadline,
    pace::{Feedback, Pace, SentCall},
    queue::WakeList,
    rates::{KeySettings, Rate, Rates},
    source::TokenSource,
};
#[cfg(feature = "http")]
use crate::call::Refusal;
use crate::{
    Key,
    admission::{Expires, PerKey},
    call::options,
    time::Moment,
    util::Mutex,
};

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// One rate limit, which any number of layers may share.
pub(crate) struct Limit {
    /// Orders the locks of joined limits, and identifies a limit that is joined twice.
    pub(super) id: u64,
    pub(super) state: Mutex<LimitState>,
}

pub(super) struct LimitState {
    pub(super) rates: Rates,
    pub(super) is_per_key: bool,
    pub(super) buckets: PerKey<Bucket>,
    /// `Some` if the tokens are kept in Redis.
    #[cfg(feature = "redis")]
    pub(super) shared: Option<Box<SharedState<Limit>>>,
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

    /// Sets the interval of every key that has none of its own.
    pub(crate) fn set_interval(&self, interval: Duration) {
        self.locked(|state, now, wake_list| {
            let LimitState { rates, buckets, .. } = state;
            let old = std::mem::replace(&mut rates.common.interval, interval);
            if old != interval {
                buckets.for_each(|key, bucket| {
                    let [old, new] =
                        [old, interval].map(|common| rates.interval_under(key, common));
                    if old != new {
                        bucket.change_interval(old, new, now, wake_list);
                    }
                });
                #[cfg(feature = "redis")]
                if let Some(shared) = &mut state.shared {
                    shared.change_settings(&mut state.buckets, interval > old, now, wake_list);
                }
            }
        });
    }

    pub(crate) fn set_burst(&self, burst: u32) {
        self.locked(|state, _, wake_list| {
            if state.rates.common.burst.replace(burst) != Some(burst) {
                state.buckets.for_each(|_, bucket| bucket.wake_first(wake_list));
                #[cfg(feature = "redis")]
                if let Some(shared) = &mut state.shared {
                    shared.change_settings(&mut state.buckets, false, Moment::now(), wake_list);
                }
            }
        });
    }

    /// Sets the burst. If that is lower than before, no key is left owing more than the new one.
    ///
    /// A key that has spent half of 10,000 a day would otherwise be cut off for most of an hour by a
    /// change to 100 a minute, which is the higher rate.
    #[cfg(feature = "http")]
    pub(crate) fn set_burst_and_cap_debts(&self, burst: u32) {
        self.locked(|LimitState { rates, buckets, .. }, now, _| {
            if rates.common.burst > Some(burst) {
                let latest = now.plus(burst, rates.common.interval);
                buckets.for_each(|_, bucket| bucket.fill_by(latest));
            }
        });
        self.set_burst(burst);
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

    /// Whether it is per key, and no call without a key has taken or waited for a token.
    pub(super) fn has_only_keyed_calls(&self) -> bool {
        let state = self.state.lock();
        state.is_per_key && state.buckets.without_key().expires_at() == Moment::LONG_AGO
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn full_at(&self) -> Moment {
        self.state.lock().buckets.without_key().full_at()
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.state.lock().buckets.max_keys = max_keys;
    }

    /// Makes a new key evict another when there are `max_keys`, rather than be refused.
    #[cfg(feature = "http")]
    pub(crate) fn set_evicts(&self) {
        self.state.lock().buckets.evicts = true;
    }

    /// Gives out no tokens for `duration`. It never shortens an earlier pause.
    pub(crate) fn pause(&self, duration: Duration) {
        self.locked(|LimitState { rates, .. }, now, _| {
            rates.common.paused_until = rates.common.paused_until.max(now + duration)
        });
        #[cfg(feature = "redis")]
        self.share_pause(PauseScope::Limit, Some(duration));
    }

    pub(crate) fn pause_key(&self, key: Option<&Key>, duration: Duration) {
        self.change_key(key, |settings, now| {
            settings.paused_until = settings.paused_until.max(now + duration)
        });
        #[cfg(feature = "redis")]
        self.share_pause(PauseScope::Key(key.cloned()), Some(duration));
    }

    /// Passes a pause on to Redis, if the limit is shared. `None` ends the pause.
    #[cfg(feature = "redis")]
    fn share_pause(&self, scope: PauseScope, duration: Option<Duration>) {
        if let Some(shared) = &self.state.lock().shared {
            shared.pause(scope, duration.map(|duration| Moment::now() + duration));
        }
    }

    pub(crate) fn set_interval_of(&self, key: &Key, interval: Duration) {
        self.change_key(Some(key), |settings, _| settings.interval = Some(interval));
    }

    pub(crate) fn set_burst_of(&self, key: &Key, burst: u32) {
        self.change_key(Some(key), |settings, _| settings.burst = Some(burst));
    }

    /// Returns what the key could spend now.
    pub(crate) fn balance(&self, key: &Key) -> Balance {
        self.locked(|state, now, _| {
            let (rate, source) = state.rate_and_source(Some(key), now);
            let leased = match source {
                TokenSource::Redis(lease) => lease.tokens.unwrap_or(0),
                TokenSource::Local => 0,
            };
            let new = Bucket::default();
            state.buckets.get(key).unwrap_or(&new).balance(rate, leased, now)
        })
    }

    /// Removes the key's own interval, burst and pause, and its pace.
    pub(crate) fn reset_key(&self, key: &Key) {
        // This comes first, so that the calls which are woken find the pause ended in Redis too.
        #[cfg(feature = "redis")]
        self.share_pause(PauseScope::Key(Some(key.clone())), None);
        self.change_key(Some(key), |settings, _| *settings = KeySettings::default());
    }

    /// Changes one key's settings, and brings its bucket and its waiters up to date.
    fn change_key(&self, key: Option<&Key>, change: impl FnOnce(&mut KeySettings, Moment)) {
        self.locked(|state, now, wake_list| {
            let LimitState { rates, buckets, .. } = state;
            let old = rates.of(key, now);
            rates.change(key, now, |settings| change(settings, now));
            let new = rates.of(key, now);
            // This fails only for a new key when the table is full. Such a key has no bucket, so
            // there is nothing to rescale and nobody to wake.
            let _ = buckets.with(key, now, |bucket| {
                if new.interval != old.interval {
                    bucket.change_interval(old.interval, new.interval, now, wake_list);
                }
                if new.paused_until < old.paused_until || new.burst > old.burst {
                    bucket.wake_all(wake_list);
                }
            });
            #[cfg(feature = "redis")]
            if let Some(shared) = &mut state.shared {
                shared.change_settings_of(&mut state.buckets, key, [old, new], now, wake_list);
            }
        });
    }

    /// Tells an adaptive limit that the current call starts.
    pub(crate) fn note_sent(&self) -> SentCall {
        self.change_pace(|pace, tokens, now| pace.note_sent(tokens, now))
    }

    /// Tells an adaptive limit how the current call was answered.
    pub(crate) fn learn(&self, feedback: Feedback, call: SentCall) {
        let is_last = self.change_pace(|pace, tokens, now| {
            pace.learn(feedback, call, tokens, now);
            pace.is_last(call)
        });
        if is_last && matches!(feedback, Feedback::Throttled { has_exact_wait: true, .. }) {
            self.refund_pace();
        }
    }

    /// Takes back the time for which the pace, beyond the configured rate, makes the next call wait
    /// after the current one. The service has said when it takes the next, which is better than a guess.
    fn refund_pace(&self) {
        self.locked(|LimitState { rates, is_per_key, buckets, .. }, now, wake_list| {
            options::with_key_and_cost(|key, cost| {
                let key = key.filter(|_| *is_per_key);
                let mut rate = rates.of(key, now);
                rate.interval = rate.interval.saturating_sub(rates.configured_interval(key));
                let tokens = -i64::from(rate.tokens(cost));
                let _ =
                    buckets.with(key, now, |bucket| bucket.settle(rate, tokens, now, wake_list));
            })
        })
    }

    /// Runs `change` on the pace of the current call's key, with that call's tokens. Then it brings
    /// the key's bucket up to date.
    fn change_pace<T>(&self, change: impl FnOnce(&mut Pace, u32, Moment) -> T) -> T {
        self.locked(|LimitState { rates, is_per_key, buckets, .. }, now, wake_list| {
            options::with_key_and_cost(|key, cost| {
                let key = key.filter(|_| *is_per_key);
                let common = rates.common;
                rates.change(key, now, |settings| {
                    let old = settings.interval_under(common.interval);
                    let pace = settings.pace.get_or_insert_default();
                    let output = change(pace, common.tokens(cost), now);
                    let new = settings.interval_under(common.interval);
                    if new != old {
                        // As in `change_key`, a key that finds no room has nothing to rescale.
                        let rescale =
                            |bucket: &mut Bucket| bucket.change_interval(old, new, now, wake_list);
                        let _ = buckets.with(key, now, rescale);
                    }
                    output
                })
            })
        })
    }

    #[cfg(feature = "redis")]
    pub(crate) fn is_shared(&self) -> bool {
        self.state.lock().shared.is_some()
    }

    /// Takes more tokens, or refunds some if `tokens` is negative.
    pub(super) fn settle(&self, key: Option<&Key>, tokens: i64) {
        self.locked(|state, now, wake_list| {
            let (rate, _) = state.rate_and_source(key, now);
            state.buckets.forget_expired(now);
            state.buckets.with_any(key, |bucket| {
                bucket.settle(rate, tokens, now, wake_list);
                #[cfg(feature = "redis")]
                if let Some(shared) = &state.shared {
                    shared.settle(key, bucket, tokens, now);
                }
            });
        });
    }

    /// The fast path: takes the current call's tokens if they are there and nobody waits for them.
    ///
    /// If it returns `false`, nothing was taken. The slow path then decides whether the call
    /// starts, waits or is refused.
    #[inline]
    pub(super) fn take_if_free(&self) -> bool {
        let now = Moment::now();
        let mut state = self.state.lock();
        #[cfg(feature = "redis")]
        if state.shared.is_some() {
            return false;
        }
        let LimitState { rates, is_per_key, buckets, .. } = &mut *state;
        if check_deadline(now).is_err() {
            false
        } else if *is_per_key || rates.common.is_weighted || rates.has_overrides() {
            state.take_by_options_if_free(now)
        } else {
            buckets.without_key_mut().take_if_free(rates.common, 1, now)
        }
    }

    /// For a per-key limit in which no call ever waits: takes a call's tokens or refuses it, and
    /// returns what its key has left. It does nothing and returns `None` if the slow path has to decide,
    /// as when the tokens are in Redis.
    #[cfg(feature = "http")]
    #[inline]
    pub(crate) fn take_or_refuse(
        &self,
        key: &Key,
        cost: u32,
    ) -> Option<(Result<(), Refusal>, Balance)> {
        let now = Moment::now();
        let mut state = self.state.lock();
        #[cfg(feature = "redis")]
        if state.shared.is_some() {
            return None;
        }
        let rate = state.rates.of(Some(key), now);
        let outcome = state.buckets.with(Some(key), now, |bucket| {
            if bucket.take_if_free(rate, cost, now) {
                return (Ok(()), bucket.balance(rate, 0, now));
            }
            // The clock was read before the lock. If this thread was held up in between, later calls
            // have taken tokens that had refilled by then, and the bucket only seems to be empty.
            let now = Moment::now();
            let taken = if bucket.take_if_free(rate, cost, now) {
                Ok(())
            } else {
                Err(Refusal::RateLimited(bucket.next_token(rate, cost)))
            };
            (taken, bucket.balance(rate, 0, now))
        });
        outcome.ok()
    }

    /// Runs `f` under the lock with the current time, and then wakes the calls that `f` listed.
    pub(super) fn locked<T>(
        &self,
        f: impl FnOnce(&mut LimitState, Moment, &mut WakeList) -> T,
    ) -> T {
        let mut wake_list = WakeList::default();
        let mut state = self.state.lock();
        let output = f(&mut state, Moment::now(), &mut wake_list);
        drop(state);
        wake_list.wake();
        output
    }
}

impl LimitState {
    /// Returns the current rate of `key`, and where its tokens come from.
    pub(super) fn rate_and_source(
        &mut self,
        key: Option<&Key>,
        now: Moment,
    ) -> (Rate, TokenSource) {
        let rate = self.rates.of(key, now);
        #[cfg(feature = "redis")]
        if let Some(shared) = &self.shared {
            return shared.rate_and_source(&mut self.buckets, key, rate, now);
        }
        (rate, TokenSource::Local)
    }

    /// The part of the fast path that reads the call's key and cost. It is kept out of line, so
    /// that a plain limit does not pay for it.
    #[inline(never)]
    fn take_by_options_if_free(&mut self, now: Moment) -> bool {
        if self.rates.common.is_weighted {
            options::confirm_cost_if(|| true);
        }
        options::with_key_and_cost(|key, cost| {
            let key = key.filter(|_| self.is_per_key);
            let rate = self.rates.of(key, now);
            self.buckets.with(key, now, |bucket| bucket.take_if_free(rate, cost, now)) == Ok(true)
        })
    }
}
