//! How the service answers when it is not overloaded, and how a reading compares with that.

use super::window::Reading;

/// Up to this slowness, more calls at once are welcome. Some queue must be allowed, or the service
/// would be idle between calls.
const CALM_SLOWNESS: f64 = 1.2;

/// From this slowness on, overload is suspected. Between the two, the limit rests.
const SUSPECT_SLOWNESS: f64 = 1.6;

/// This share of errors never needs an explanation.
const STRAY_ERRORS: f64 = 0.05;

/// So many points more errors than chance explains are suspect.
const SUSPECT_ERRORS: f64 = 0.1;

/// A larger share of timeouts beside slow successes is never usual: a service that works for callers
/// who have left answers no better right after a cut. Beside quick successes, it may be one dead host
/// among many.
const MOST_TIMEOUTS: f64 = 0.15;

/// Two latencies that are closer than this share count as the same, however even the calls are.
const LEAST_DIFFERENCE: f64 = 0.1;

/// Likewise for two shares of errors.
const LEAST_ERROR_DIFFERENCE: f64 = 0.3;

/// The mean latency of a window can be off by this factor, if a few calls are very slow.
const MOST_CHANCE: f64 = 2.5;

/// The baseline is an average of about this many readings, so that one lucky window cannot set it.
const MEMORY: f64 = 20.0;

/// A latency that is accepted while the limit binds is taken to have this much queue in it. Else
/// each of several clients would add its own tolerance to the queue of the others, again and again.
const ASSUMED_QUEUE: f64 = 1.1;

/// The standard error of a `share` of so many `calls`.
fn share_noise(share: f64, calls: f64) -> f64 {
    (share * (1.0 - share) / calls).sqrt()
}

impl Reading {
    /// By more than so many standard errors.
    pub(super) fn is_faster_than(&self, other: &Self, sigmas: f64) -> bool {
        let noise = self.noise().hypot(other.noise());
        (other.typical / self.typical).ln() > LEAST_DIFFERENCE.max(sigmas * noise)
    }

    /// Whether it is so much faster that the work itself must have changed. The latency of a full
    /// service falls only as much as the calls in flight do.
    pub(super) fn has_other_work_than(&self, other: &Self) -> bool {
        self.mean / other.mean < (self.in_flight / other.in_flight).min(1.0) / MOST_CHANCE
    }

    /// By more than so many standard errors.
    pub(super) fn fails_less_than(&self, other: &Self, sigmas: f64) -> bool {
        let share = (self.errors + other.errors) / 2.0;
        let noise = share_noise(share, self.outcomes).hypot(share_noise(share, other.outcomes));
        other.errors - self.errors > (LEAST_ERROR_DIFFERENCE * other.errors).max(sigmas * noise)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Baseline {
    latency: Latency,
    errors: f64,
}

#[derive(Clone, Copy)]
struct Latency {
    typical: f64,
    spread: f64,
    mean: f64,
    /// How many readings it stands on.
    weight: f64,
}

impl Latency {
    fn of(&Reading { typical, spread, mean, .. }: &Reading) -> Self {
        Self { typical, spread, mean, weight: 1.0 }
    }

    /// Takes in a reading that is not slower, but for chance. Where the load may be what
    /// has changed, a clearly faster one replaces it. Elsewhere that may just be quicker work.
    fn learn(&mut self, reading: &Reading, is_limited: bool) {
        let noise = self.spread.max(reading.spread) / reading.timed.sqrt();
        let rise = (reading.typical / self.typical).ln();
        if is_limited && -rise > LEAST_DIFFERENCE.max(3.0 * noise) {
            *self = Self::of(reading);
        } else if rise < 2.0 * noise {
            self.weight = MEMORY.min(self.weight + 1.0);
            self.typical += (reading.typical - self.typical) / self.weight;
            self.spread += (reading.spread - self.spread) / self.weight;
            self.mean += (reading.mean - self.mean) / self.weight;
        }
    }
}

impl Baseline {
    /// Errors are not taken from a first reading, since they may be refusals.
    pub(super) fn new(first: &Reading) -> Self {
        Self { latency: Latency::of(first), errors: STRAY_ERRORS }
    }

    /// In seconds.
    pub(super) fn mean_latency(&self) -> f64 {
        self.latency.mean
    }

    /// Near a ceiling, errors may come from the load, so they can only lower the usual share.
    pub(super) fn learn(&mut self, reading: &Reading, is_dip: bool, is_near_ceiling: bool) {
        let is_same_work = reading.mean * MOST_CHANCE > self.latency.mean;
        self.latency.learn(reading, is_dip || (is_near_ceiling && is_same_work));
        let chance = 3.0 * share_noise(self.errors, reading.outcomes);
        if reading.errors - self.errors < if is_near_ceiling { -chance } else { chance } {
            // Four times as fast as the latency, since it begins as a guess.
            let step = (reading.errors - self.errors) / (MEMORY / 4.0);
            self.errors = STRAY_ERRORS.max(self.errors + step);
        }
    }

    /// Takes as usual what was read both with fewer calls at once and with more.
    pub(super) fn accept(&mut self, fewer: &Reading, more: &Reading, limit_binds: bool) {
        if self.slowness(fewer) >= CALM_SLOWNESS {
            self.latency = Latency::of(fewer);
            self.latency.typical /= if limit_binds { ASSUMED_QUEUE } else { 1.0 };
        }
        self.errors = self.errors.max((fewer.errors + more.errors) / 2.0);
    }

    /// The mean latency over the usual one, if the rise of the typical latency is a wait that every
    /// call has. So quick calls that get a little slower beside slow ones count for little.
    pub(super) fn slowness(&self, reading: &Reading) -> f64 {
        let at_least = reading.typical * (-reading.noise()).exp();
        1.0 + (at_least - self.latency.typical) / self.latency.mean
    }

    /// The share of errors beyond the usual one and chance.
    pub(super) fn extra_errors(&self, reading: &Reading) -> f64 {
        reading.errors - self.errors - 2.0 * share_noise(self.errors, reading.outcomes)
    }

    pub(super) fn is_timing_out(&self, reading: &Reading) -> bool {
        reading.slow_errors > MOST_TIMEOUTS + 2.0 * share_noise(MOST_TIMEOUTS, reading.outcomes)
            && reading.mean > SUSPECT_SLOWNESS * self.latency.mean
    }

    pub(super) fn is_calm(&self, reading: &Reading) -> bool {
        self.slowness(reading) < CALM_SLOWNESS
            && self.extra_errors(reading) <= 0.0
            && !self.is_timing_out(reading)
    }

    pub(super) fn is_slow(&self, reading: &Reading) -> bool {
        self.slowness(reading) > SUSPECT_SLOWNESS
    }

    pub(super) fn is_failing(&self, reading: &Reading) -> bool {
        self.extra_errors(reading) > SUSPECT_ERRORS || self.is_timing_out(reading)
    }
}
