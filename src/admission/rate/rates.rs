//! The layer's rate, and what single keys have in its place.
//!
//! These are kept apart from the buckets, so that `max_keys` neither refuses nor counts them.

use std::time::Duration;

use super::load::Load;
use crate::{
    Key,
    admission::{Expires, PerKey},
    time::Moment,
};

#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// From one token to the next.
    pub(super) interval: Duration,
    /// `None` is the default, of one call.
    pub(super) burst: Option<u32>,
    pub(super) is_weighted: bool,
    pub(super) paused_until: Moment,
}

impl Rate {
    /// What a call of this `cost` takes.
    #[inline]
    pub(super) fn tokens(self, cost: u32) -> u32 {
        if self.is_weighted { cost } else { 1 }
    }

    #[inline]
    pub(super) fn times(self, tokens: u32) -> Duration {
        self.interval.saturating_mul(tokens)
    }

    pub(super) fn time_for(self, load: Load) -> Duration {
        let tokens = if self.is_weighted { load.cost } else { load.calls };
        let nanos = self.interval.as_nanos().saturating_mul(tokens.into());
        nanos.try_into().map_or(Duration::MAX, Duration::from_nanos)
    }

    /// When a call gets its tokens, with so much `ahead` of it. The burst refills during a pause.
    pub(super) fn turn_behind(self, full_at: Moment, ahead: Load, cost: u32) -> Moment {
        let first = full_at.max(self.paused_until) - self.to_spare(cost);
        (first + self.time_for(ahead)).max(self.paused_until)
    }

    /// How long before the bucket is full a call may start. One above the burst needs a full one.
    #[inline]
    pub(super) fn to_spare(self, cost: u32) -> Duration {
        self.times(self.burst.unwrap_or(1).saturating_sub(self.tokens(cost)))
    }
}

pub(super) struct Rates {
    pub(super) common: Rate,
    /// `None` until a key is given settings.
    own: Option<Box<PerKey<OwnSettings>>>,
}

pub(super) struct OwnSettings {
    pub(super) interval: Option<Duration>,
    pub(super) paused_until: Moment,
}

impl Default for OwnSettings {
    fn default() -> Self {
        Self { interval: None, paused_until: Moment::LONG_AGO }
    }
}

impl Expires for OwnSettings {
    fn expires_at(&self) -> Moment {
        if self.interval.is_some() { Moment::NEVER } else { self.paused_until }
    }
}

impl Rates {
    pub(super) fn new(interval: Duration) -> Self {
        let paused_until = Moment::LONG_AGO;
        Self { common: Rate { interval, burst: None, is_weighted: false, paused_until }, own: None }
    }

    /// Also forgets the pauses that are over.
    #[inline]
    pub(super) fn of(&mut self, key: Option<&Key>, now: Moment) -> Rate {
        let Some(own) = &mut self.own else { return self.common };
        own.forget_expired(now);
        key.map_or(Some(own.without_key()), |key| own.get(key)).map_or(self.common, |own| Rate {
            interval: own.interval.unwrap_or(self.common.interval),
            paused_until: own.paused_until.max(self.common.paused_until),
            ..self.common
        })
    }

    pub(super) fn has_own_interval(&self, key: &Key) -> bool {
        self.own.as_ref().and_then(|own| own.get(key)?.interval).is_some()
    }

    pub(super) fn change(
        &mut self,
        key: Option<&Key>,
        now: Moment,
        change: impl FnOnce(&mut OwnSettings),
    ) {
        let own = self.own.get_or_insert_with(|| Box::new(PerKey::new()));
        own.forget_expired(now);
        own.with_any(key, change);
    }
}
