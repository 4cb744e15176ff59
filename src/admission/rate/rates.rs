//! A limit's rate, and the settings that override it for single keys.
//!
//! The overrides are kept apart from the buckets, so that `max_keys` neither refuses nor counts
//! them.

use std::time::Duration;

use super::{load::Load, pace::Pace};
use crate::{
    Key,
    admission::{Expires, PerKey},
    time::Moment,
};

/// The settings that apply to one bucket.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// The time in which one token refills.
    pub(super) interval: Duration,
    /// How many tokens the bucket holds. `None` is the default, which allows one call at a time.
    pub(super) burst: Option<u32>,
    /// Whether a call takes as many tokens as its cost, rather than one.
    pub(super) is_weighted: bool,
    pub(super) paused_until: Moment,
}

impl Rate {
    /// Returns how many tokens a call of this `cost` takes.
    #[inline]
    pub(super) fn tokens(self, cost: u32) -> u32 {
        if self.is_weighted { cost } else { 1 }
    }

    /// Returns whether both have the same interval and burst.
    #[cfg(feature = "redis")]
    pub(super) fn refills_like(self, other: Self) -> bool {
        self.interval == other.interval && self.burst == other.burst
    }

    /// Returns the time in which this many tokens refill.
    #[inline]
    pub(super) fn time_for_tokens(self, tokens: u32) -> Duration {
        self.interval.saturating_mul(tokens)
    }

    /// Returns the time in which the tokens for `load` refill.
    pub(super) fn time_for(self, load: Load) -> Duration {
        let tokens = if self.is_weighted { load.cost } else { load.calls };
        let nanos = self.interval.as_nanos().saturating_mul(tokens.into());
        nanos.try_into().map_or(Duration::MAX, Duration::from_nanos)
    }

    /// Returns when a call of this `cost` gets its tokens, if the load `ahead` is served first.
    ///
    /// The bucket refills during a pause, so up to a burst of calls can start as soon as it ends.
    pub(super) fn ready_at(self, full_at: Moment, ahead: Load, cost: u32) -> Moment {
        let first = full_at.max(self.paused_until).minus(self.spare_tokens(cost), self.interval);
        (first + self.time_for(ahead)).max(self.paused_until)
    }

    /// Returns how many tokens the bucket may lack when a call of this `cost` starts.
    ///
    /// This is zero for a call that costs more than the burst. Such a call waits for a full bucket,
    /// and leaves it in debt.
    #[inline]
    pub(super) fn spare_tokens(self, cost: u32) -> u32 {
        self.burst.unwrap_or(1).saturating_sub(self.tokens(cost))
    }
}

/// The rates of all the keys of one limit.
pub(super) struct Rates {
    pub(super) common: Rate,
    /// `None` until a key is given settings.
    overrides: Option<Box<PerKey<KeySettings>>>,
}

/// What overrides the common rate for one key.
pub(super) struct KeySettings {
    pub(super) interval: Option<Duration>,
    pub(super) burst: Option<u32>,
    pub(super) paused_until: Moment,
    /// What an adaptive limit has learned. It can only lower the rate.
    pub(super) pace: Option<Box<Pace>>,
}

impl Default for KeySettings {
    fn default() -> Self {
        Self { interval: None, burst: None, paused_until: Moment::LONG_AGO, pace: None }
    }
}

impl KeySettings {
    /// Returns the key's interval, if that of the whole limit is `common`.
    pub(super) fn interval_under(&self, common: Duration) -> Duration {
        let paced = self.pace.as_ref().map_or(Duration::ZERO, |pace| pace.interval());
        self.interval.unwrap_or(common).max(paced)
    }
}

impl Expires for KeySettings {
    fn expires_at(&self) -> Moment {
        if self.interval.is_some() || self.burst.is_some() {
            return Moment::NEVER;
        }
        let pace_expires_at = self.pace.as_ref().map_or(Moment::LONG_AGO, |pace| pace.expires_at());
        self.paused_until.max(pace_expires_at)
    }
}

impl Rates {
    pub(super) fn new(interval: Duration) -> Self {
        let paused_until = Moment::LONG_AGO;
        Self {
            common: Rate { interval, burst: None, is_weighted: false, paused_until },
            overrides: None,
        }
    }

    /// Returns the rate that applies to `key`. It also forgets the keys whose overrides have expired.
    #[inline]
    pub(super) fn of(&mut self, key: Option<&Key>, now: Moment) -> Rate {
        if self.has_overrides() { self.with_overrides(key, now) } else { self.common }
    }

    #[inline]
    pub(super) fn has_overrides(&self) -> bool {
        self.overrides.is_some()
    }

    /// Few limits have overrides, so this is kept out of the code of the others.
    #[inline(never)]
    fn with_overrides(&mut self, key: Option<&Key>, now: Moment) -> Rate {
        if let Some(overrides) = &mut self.overrides {
            overrides.forget_expired(now);
        }
        let Some(settings) = self.settings_of(key) else { return self.common };
        Rate {
            interval: settings.interval_under(self.common.interval),
            burst: settings.burst.or(self.common.burst),
            paused_until: settings.paused_until.max(self.common.paused_until),
            ..self.common
        }
    }

    fn settings_of(&self, key: Option<&Key>) -> Option<&KeySettings> {
        let overrides = self.overrides.as_ref()?;
        key.map_or(Some(overrides.without_key()), |key| overrides.get(key))
    }

    /// Returns the interval that `key` would have without its pace.
    pub(super) fn configured_interval(&self, key: Option<&Key>) -> Duration {
        self.settings_of(key).and_then(|settings| settings.interval).unwrap_or(self.common.interval)
    }

    /// Returns the interval that `key` has if that of the whole limit is `common`.
    pub(super) fn interval_under(&self, key: Option<&Key>, common: Duration) -> Duration {
        self.settings_of(key).map_or(common, |settings| settings.interval_under(common))
    }

    pub(super) fn change<T>(
        &mut self,
        key: Option<&Key>,
        now: Moment,
        change: impl FnOnce(&mut KeySettings) -> T,
    ) -> T {
        let overrides = self.overrides.get_or_insert_with(|| Box::new(PerKey::new()));
        overrides.forget_expired(now);
        overrides.with_any(key, change)
    }
}
