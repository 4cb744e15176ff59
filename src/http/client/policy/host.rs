//! The layers of one host.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::{
    ClientConfig,
    failure::{Blame, OverloadSigns},
    history::{FailedAttempt, History},
};
use crate::{
    http::Rate,
    layer::{AdaptiveLayer, Metered, RateLimitLayer},
    telemetry::{Kind, Meter},
    time::Moment,
    util::{Mutex, MutexGuard},
};

/// A number of calls and a period that hold no call back, since their interval rounds down to nothing.
const UNLIMITED: Rate = Rate { count: u32::MAX, period: Duration::from_nanos(1) };

/// What was learned about a host is of little use after it has been left alone for this long.
const IDLE_TIME: Duration = Duration::from_secs(60);

fn unlimited_rate() -> RateLimitLayer {
    RateLimitLayer::new(UNLIMITED.count, UNLIMITED.period)
}

/// Makes a layer report to `meter`, and ready to be run under.
pub(super) fn metered<L: Metered>(mut layer: L, meter: &Meter) -> Arc<L> {
    *layer.meter() = meter.clone();
    Arc::new(layer)
}

/// The layers of all hosts report to these, so that the number of series is fixed.
pub(super) struct HostMeters {
    pub(super) retry_queue: Meter,
    pub(super) limit: Meter,
    pub(super) pacer: Meter,
}

impl HostMeters {
    pub(super) fn new(name: &str) -> Self {
        let meter = |kind, suffix| Meter::new(kind, Some(format!("{name}{suffix}").into())).built();
        Self {
            retry_queue: meter(Kind::RateLimit, ".retries"),
            limit: meter(Kind::Adaptive, ""),
            pacer: meter(Kind::RateLimit, ".pace"),
        }
    }
}

pub(super) struct Host {
    /// Slows the retries. Most hosts never need it.
    pub(super) retry_queue: OnceLock<Arc<RateLimitLayer>>,
    pub(super) limit: Arc<AdaptiveLayer<OverloadSigns>>,
    /// Learns a rate from 429s, and pauses for `Retry-After`. The config's `rate` is its ceiling.
    pub(super) pacer: Arc<RateLimitLayer>,
    /// Takes the pacer's place for a policy that has a rate limit of the user's.
    pub(super) pacer_without_ceiling: OnceLock<Arc<RateLimitLayer>>,
    history: Mutex<History>,
}

impl Host {
    pub(super) fn new(config: &ClientConfig, meters: &HostMeters) -> Self {
        let limit = AdaptiveLayer::new(1..=config.max_concurrency).open_fully();
        let host = Self {
            retry_queue: OnceLock::new(),
            limit: metered(limit.judged_by(OverloadSigns), &meters.limit),
            pacer: metered(unlimited_rate().adaptive(), &meters.pacer),
            pacer_without_ceiling: OnceLock::new(),
            history: Mutex::new(History::new()),
        };
        host.set_rate(config);
        host
    }

    pub(super) fn reload(&self, config: &ClientConfig) {
        self.limit.set_max_limit(config.max_concurrency);
        self.set_rate(config);
    }

    fn set_rate(&self, config: &ClientConfig) {
        let Rate { count, period } = config.rate.unwrap_or(UNLIMITED);
        self.pacer.set_rate(count, period);
        self.pacer.set_burst(config.burst_or_default());
    }

    /// Returns when the host can be forgotten, unless it is used. Its spent tokens must not be.
    pub(super) fn expires_at(&self) -> Moment {
        let idle_from = self.history().idle_from();
        (idle_from + IDLE_TIME).max(self.pacer.full_at())
    }

    /// Returns the earliest time at which a host that is in use now could be forgotten.
    pub(super) fn earliest_expiry() -> Moment {
        Moment::now() + IDLE_TIME
    }

    pub(super) fn pacer_without_ceiling(&self, meters: &HostMeters) -> &Arc<RateLimitLayer> {
        self.pacer_without_ceiling
            .get_or_init(|| metered(unlimited_rate().adaptive(), &meters.pacer))
    }

    pub(super) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    /// Returns how many bodies of responses hold a slot.
    pub(super) fn open_bodies(&self) -> usize {
        self.limit.limiter().held_slots()
    }

    pub(super) fn note_success(&self, sent_at: Moment) {
        let now = Moment::now();
        self.history().note_success(sent_at, now);
        self.update_retry_rate(now);
    }

    pub(super) fn note_failure(&self, attempt: &FailedAttempt) -> Blame {
        let now = Moment::now();
        let blame = self.history().note_failure(attempt, now);
        self.update_retry_rate(now);
        blame
    }

    /// Returns the queue for a retry that is due, with its rate brought up to date.
    pub(super) fn retry_queue(&self, meters: &HostMeters) -> &Arc<RateLimitLayer> {
        let queue = self.retry_queue.get_or_init(|| metered(unlimited_rate(), &meters.retry_queue));
        self.update_retry_rate(Moment::now());
        queue
    }

    fn update_retry_rate(&self, now: Moment) {
        if let Some(queue) = self.retry_queue.get() {
            let rate = self.history().retry_rate(now);
            queue.set_rate(1, Duration::from_secs_f64(1.0 / rate));
        }
    }
}
