//! The controls for one key.

use std::{fmt, sync::Arc, time::Duration};

#[cfg(doc)]
use super::RateLimitLayer;
use super::{check_burst, interval};
use crate::{Key, admission::RateLimiter};

/// The controls for one key of a rate limit. See [`RateLimitLayer::for_key`].
///
/// What it sets applies to calls that wait too, and outlives the handle.
/// [`max_keys`](RateLimitLayer::max_keys) never refuses it or drops it.
#[derive(Clone)]
#[must_use]
pub struct RateLimitForKey {
    pub(super) limiter: Arc<RateLimiter>,
    pub(super) key: Key,
}

impl RateLimitForKey {
    /// Admits no call of this key for `duration`. It never shortens a pause, the layer's included.
    /// Once it is over, the layer's next call frees its memory.
    pub fn pause(&self, duration: Duration) {
        self.limiter.per_key().for_each(|limit| limit.pause_key(Some(&self.key), duration));
    }

    /// As [`RateLimitLayer::charge`], for this key.
    pub fn charge(&self, tokens: u32) {
        self.limiter.settle(Some(&self.key), tokens.into());
    }

    /// As [`RateLimitLayer::refund`], for this key.
    pub fn refund(&self, tokens: u32) {
        self.limiter.settle(Some(&self.key), -i64::from(tokens));
    }

    /// Gives this key a rate of its own, higher or lower than the layer's, until
    /// [`reset`](Self::reset). It does not change the burst. Tokens that were spent stay spent.
    ///
    /// # Panics
    ///
    /// If either is 0.
    #[track_caller]
    pub fn set_rate(&self, calls: u32, period: Duration) {
        let interval = interval(calls, period);
        self.limiter.per_key().for_each(|limit| limit.set_interval_of(&self.key, interval));
    }

    /// Gives this key a burst of its own, higher or lower than the layer's, until
    /// [`reset`](Self::reset). Tokens that were spent stay spent.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn set_burst(&self, burst: u32) {
        check_burst(burst);
        self.limiter.per_key().for_each(|limit| limit.set_burst_of(&self.key, burst));
    }

    /// How many tokens this key could spend now without waiting, as for `X-RateLimit-Remaining`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::{Options, layer::RateLimitLayer};
    /// let rate = RateLimitLayer::new(100, Duration::from_secs(3600)).burst(100).per_key();
    /// _ = rate.try_acquire(Options::new().key("ada"))?;
    /// assert_eq!(rate.for_key("ada").remaining(), 99);
    /// # Ok::<_, taskwright::Refused>(())
    /// ```
    ///
    /// It is 0 during a pause. Of joined limits, it is the lowest of those that are `per_key`. A limit
    /// that is shared through Redis answers from the last reply for this key.
    pub fn remaining(&self) -> u32 {
        let each = self.limiter.per_key().map(|limit| limit.balance(&self.key).remaining);
        each.min().expect("`for_key` has checked that a limit is per key")
    }

    /// Returns this key to the layer's rate and burst, and ends its own pause and any
    /// [`adaptive`](RateLimitLayer::adaptive) pace. Tokens that were spent stay spent.
    pub fn reset(&self) {
        self.limiter.per_key().for_each(|limit| limit.reset_key(&self.key));
    }
}

impl fmt::Debug for RateLimitForKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimitForKey").field("key", &self.key).finish_non_exhaustive()
    }
}
