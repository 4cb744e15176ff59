//! The baseline: the service's latency and share of errors when it is not overloaded.
//!
//! Each window of calls gives a [`Reading`], which the baseline puts in one of three classes:
//!
//! - *Calm*: no slower and no more errors than usual, within a tolerance.
//! - *Suspect*: clearly slow, or clearly failing, so the service may be overloaded.
//! - Neither of the two.
//!
//! A reading is a sample of a few dozen calls, so the comparisons allow for its standard error,
//! which is called *noise* here.

use super::window::Reading;

/// Below this [slowness](Baseline::slowness), a reading can be calm. Some queueing must be allowed,
/// or the service would be idle between calls.
const CALM_SLOWNESS: f64 = 1.2;

/// Above this slowness, a reading is suspect.
const SUSPECT_SLOWNESS: f64 = 1.6;

/// The usual share of errors is never taken to be lower than this.
const STRAY_ERRORS: f64 = 0.05;

/// A reading is suspect if its share of errors exceeds the usual one, and the noise, by this much.
const SUSPECT_ERRORS: f64 = 0.1;

/// A larger share of timeouts, together with slow successes, always counts as overload, whatever
/// the baseline. A service that is still working for callers who have left does not improve right
/// after a cut, so a trial alone would miss it.
///
/// Together with quick successes, the timeouts may come from one dead host among many.
const MAX_TIMEOUTS: f64 = 0.15;

/// Two latencies that differ by less than this share count as equal, however low the noise is.
const MIN_LATENCY_DIFFERENCE: f64 = 0.1;

/// Two shares of errors count as equal if they differ by less than this part of the larger one.
const MIN_ERROR_DIFFERENCE: f64 = 0.3;

/// The mean latency of a window can be off by this factor, if a few calls are very slow.
const MAX_CHANCE_FACTOR: f64 = 2.5;

/// The baseline is a moving average of about this many readings, so that one lucky window cannot
/// set it.
const AVERAGED_READINGS: f64 = 20.0;

/// A latency that is accepted as usual while the limit binds is assumed to include some queueing,
/// and is divided by this factor. Otherwise each of several clients would accept the others' queue
/// as usual and add its own tolerance to it, again and again.
const ASSUMED_QUEUE: f64 = 1.1;

/// Returns the standard error of a `share` that was measured over this many `calls`.
fn share_noise(share: f64, calls: f64) -> f64 {
    (share * (1.0 - share) / calls).sqrt()
}

impl Reading {
    /// Returns whether this reading's typical latency is lower than `other`'s, by more than
    /// `sigmas` standard errors.
    pub(super) fn is_faster_than(&self, other: &Self, sigmas: f64) -> bool {
        let noise = self.noise().hypot(other.noise());
        (other.typical / self.typical).ln() > MIN_LATENCY_DIFFERENCE.max(sigmas * noise)
    }

    /// Returns whether this reading is so much faster than `other` that the calls must be doing
    /// different work.
    ///
    /// The latency of a saturated service falls only in proportion to the calls in flight. A fall
    /// that is larger than this and chance together can explain is not due to the load.
    pub(super) fn has_other_work_than(&self, other: &Self) -> bool {
        self.mean / other.mean < (self.in_flight / other.in_flight).min(1.0) / MAX_CHANCE_FACTOR
    }

    /// Returns whether this reading's share of errors is lower than `other`'s, by more than
    /// `sigmas` standard errors.
    pub(super) fn fails_less_than(&self, other: &Self, sigmas: f64) -> bool {
        let share = (self.errors + other.errors) / 2.0;
        let noise = share_noise(share, self.outcomes).hypot(share_noise(share, other.outcomes));
        other.errors - self.errors > (MIN_ERROR_DIFFERENCE * other.errors).max(sigmas * noise)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Baseline {
    latency: Latency,
    /// The usual share of calls that fail.
    errors: f64,
}

/// The moving averages of the fields of [`Reading`] that have the same names.
#[derive(Clone, Copy)]
struct Latency {
    typical: f64,
    spread: f64,
    mean: f64,
    /// How many readings the averages cover, up to [`AVERAGED_READINGS`].
    weight: f64,
}

impl Latency {
    fn of(&Reading { typical, spread, mean, .. }: &Reading) -> Self {
        Self { typical, spread, mean, weight: 1.0 }
    }

    /// Averages in a reading, unless it is slower by more than noise. Slower readings are left out
    /// so that a growing queue cannot drag the baseline up with it.
    ///
    /// `is_limited` says that the limit was holding the load down. A clearly faster reading then
    /// shows that the baseline included queueing, and replaces it. At other times, such a reading
    /// may just be quicker work.
    fn learn(&mut self, reading: &Reading, is_limited: bool) {
        let noise = self.spread.max(reading.spread) / reading.timed.sqrt();
        let rise = (reading.typical / self.typical).ln();
        if is_limited && -rise > MIN_LATENCY_DIFFERENCE.max(3.0 * noise) {
            *self = Self::of(reading);
        } else if rise < 2.0 * noise {
            self.weight = AVERAGED_READINGS.min(self.weight + 1.0);
            self.typical += (reading.typical - self.typical) / self.weight;
            self.spread += (reading.spread - self.spread) / self.weight;
            self.mean += (reading.mean - self.mean) / self.weight;
        }
    }
}

impl Baseline {
    /// Starts from the latency of one reading. Its errors are ignored, since they may be the
    /// refusals of an overloaded service.
    pub(super) fn new(first: &Reading) -> Self {
        Self { latency: Latency::of(first), errors: STRAY_ERRORS }
    }

    /// Returns the usual mean latency, in seconds.
    pub(super) fn mean_latency(&self) -> f64 {
        self.latency.mean
    }

    /// Updates the baseline from a reading that is no worse than usual. Only [`Self::accept`] takes
    /// in a clearly worse one.
    pub(super) fn learn(&mut self, reading: &Reading, is_dip: bool, is_near_ceiling: bool) {
        let is_same_work = reading.mean * MAX_CHANCE_FACTOR > self.latency.mean;
        self.latency.learn(reading, is_dip || (is_near_ceiling && is_same_work));
        let chance = 3.0 * share_noise(self.errors, reading.outcomes);
        // Near the ceiling, errors may come from the load, so they can only lower the usual share.
        let tolerance = if is_near_ceiling { -chance } else { chance };
        if reading.errors - self.errors < tolerance {
            // This average moves four times as fast as the latency's, since it begins as a guess.
            let step = (reading.errors - self.errors) / (AVERAGED_READINGS / 4.0);
            self.errors = STRAY_ERRORS.max(self.errors + step);
        }
    }

    /// Accepts worse latency or more errors as usual, after a trial has found them both with
    /// `fewer` calls in flight and with `more`.
    pub(super) fn accept(&mut self, fewer: &Reading, more: &Reading, limit_binds: bool) {
        if self.slowness(fewer) >= CALM_SLOWNESS {
            self.latency = Latency::of(fewer);
            if limit_binds {
                self.latency.typical /= ASSUMED_QUEUE;
            }
        }
        self.errors = self.errors.max((fewer.errors + more.errors) / 2.0);
    }

    /// Estimates the factor by which queueing has raised the mean latency. 1.0 is no queueing.
    ///
    /// The rise of the typical latency, less its noise, is taken as a wait that every call has, and
    /// is compared with the usual mean. So in a mix of quick and slow calls, it counts for little
    /// if the quick ones get slightly slower.
    pub(super) fn slowness(&self, reading: &Reading) -> f64 {
        let at_least = reading.typical * (-reading.noise()).exp();
        1.0 + (at_least - self.latency.typical) / self.latency.mean
    }

    /// Returns the share of errors beyond the usual share and the noise. It is negative if there
    /// are fewer.
    pub(super) fn extra_errors(&self, reading: &Reading) -> f64 {
        reading.errors - self.errors - 2.0 * share_noise(self.errors, reading.outcomes)
    }

    /// Returns whether many calls time out while the successes are slow too. See [`MAX_TIMEOUTS`].
    pub(super) fn is_timing_out(&self, reading: &Reading) -> bool {
        reading.slow_errors > MAX_TIMEOUTS + 2.0 * share_noise(MAX_TIMEOUTS, reading.outcomes)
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
