//! Searches for the *ceiling*: the most calls in flight that do the service no harm.
//!
//! The controller moves the limit call by call, and keeps it below the ceiling. This module moves
//! the ceiling, once for each window of calls, by comparing the window's [`Reading`] with the
//! [`Baseline`]. The limit is said to *bind* when it is often fully used.
//!
//! # Watching
//!
//! Most of the time, calm readings raise the ceiling, by a step that doubles each time. Other
//! readings lower it a little, if the calls in flight are near it.
//!
//! # Trials
//!
//! No single reading can tell an overloaded service from one that has become slower, or has errors
//! of its own. Fewer calls help the first and only cost throughput with the second. So the search
//! runs an experiment of two windows, called a *trial*:
//!
//! 1. In the *dip*, it allows fewer calls in flight.
//! 2. In the *rebound*, it allows as many as before. This rules out trouble that passed by itself
//!    during the dip.
//!
//! If the dip was better than the rebound, the load did the harm. The ceiling falls, and deeper
//! trials follow until a dip is calm. If the dip was no better, the service itself has changed, and
//! the baseline is moved to match.
//!
//! A trial begins after two suspect readings in a row, after one alarming reading, or as a routine
//! check of the baseline.
//!
//! The lower limit of a dip ends as soon as its window has enough calls, without waiting for them
//! to finish. So a healthy service is held back for as short a time as possible.

use super::{baseline::Baseline, window::Reading};

/// A dip allows this share of the calls that were in flight. The latency of a saturated service
/// falls by the same factor, which is well above the noise of a window.
const DIP: f64 = 0.6;

/// The share that the next dip allows, if the service was still slow in the last one.
const DEEP_DIP: f64 = 0.5;

/// After a calm dip and a slow rebound, the ceiling is this multiple of the dip's limit. That is a
/// little less than half-way between the two.
const ABOVE_SLOW_DIP: f64 = 1.25;

/// The multiple after a rebound that had errors but was not slow. Errors begin sharply at some
/// load, so a tenth below the load before the dip is enough.
const ABOVE_FAILING_DIP: f64 = 0.9 / DIP;

/// During a trial, the calls in flight may grow by this factor. That leaves a healthy service room
/// for random variation, and does not swamp a saturated one while the readings are awaited.
const TRIAL_GROWTH_FACTOR: f64 = 1.5;

/// The calls that a trial allows in addition to [`TRIAL_GROWTH_FACTOR`], which matter at a low load.
const TRIAL_EXTRA_CALLS: f64 = 5.0;

/// Above this slowness, one reading starts a trial. Calls would time out before a second one came.
const ALARMING_SLOWNESS: f64 = 3.0;

/// The first rise of the ceiling, as a share of it. Each further calm window doubles the rise.
const FIRST_RISE_SHARE: f64 = 0.03;

/// The smallest rise of the ceiling, in calls.
const MIN_RISE: f64 = 0.5;

/// The share of the ceiling that remains after a reading that is neither calm nor suspect.
const SMALL_CUT: f64 = 0.97;
///
/// The share of the ceiling that remains after a suspect reading.
const CUT: f64 = 0.9;

/// After errors, the ceiling does not rise for this many calm windows in which the limit binds. A
/// step too far costs much more if the service refuses calls than if it queues them.
const REST_AFTER_ERRORS: u32 = 6;

/// The first routine trial comes after this many windows in which the limit binds. It comes soon,
/// because the baseline may have been taken from a service that was saturated already.
const FIRST_CHECK: u32 = 4;
///
/// After any trial, the next routine one comes after this many windows in which the limit binds.
const CHECK_EVERY: u32 = 60;

/// A window that is not calm counts as this many towards the next routine trial, so that a stale
/// baseline cannot keep lowering the ceiling for long.
const UNCALM_WINDOWS: u32 = 6;

/// With fewer calls in flight than this, errors are not blamed on the load.
const MIN_IN_FLIGHT_FOR_ERRORS: f64 = 2.5;

/// The limit binds if every slot is taken for more than this share of a window.
const BINDING_SHARE: f64 = 0.2;

/// The calls in flight are near the ceiling if they exceed this share of it.
const NEAR_CEILING_SHARE: f64 = 0.7;

/// An outage that follows another within this many windows is blamed on the load.
const RELAPSE_WINDOWS: u32 = 5;

/// The standard errors by which a dip must beat the rebound.
const SIGMAS: f64 = 2.0;
///
/// The standard errors by which a dip must beat the window before it. That window was picked for
/// being bad, so the next is likely to be better by chance, and more evidence is needed.
const SIGMAS_WITHOUT_REBOUND: f64 = 3.0;

pub(super) struct Search {
    min_limit: f64,
    max_limit: f64,
    /// It equals `max_limit` until the load has been seen to do harm.
    ceiling: f64,
    /// By how much the ceiling last rose, or 0 if a cut, a trial or a bad reading has come since.
    rise: f64,
    /// `None` until the first reading.
    baseline: Option<Baseline>,
    /// Whether a trial has confirmed or corrected the baseline. Until then it may include queueing,
    /// so a calm reading does not prove that the service has room.
    is_baseline_checked: bool,
    trial: Option<Trial>,
    /// The calls in flight in the last window, if its reading was suspect.
    suspect_in_flight: Option<f64>,
    /// Counts down until the ceiling may rise again. See [`REST_AFTER_ERRORS`].
    windows_to_rest: u32,
    /// Counts down to the next routine trial.
    windows_to_check: u32,
    windows_since_outage: u32,
}

#[derive(Clone, Copy)]
struct Trial {
    /// The limit during the dip.
    dip_limit: f64,
    /// The reading before the dip.
    before: Reading,
    phase: Phase,
    /// Whether the load was known to do harm before this trial. If so, a dip that does not help is
    /// followed by one deeper dip: when several clients share a service, one client's dip helps
    /// only a little.
    load_did_harm: bool,
}

/// Which window of a trial is being measured.
#[derive(Clone, Copy)]
enum Phase {
    Dip,
    Rebound { dip: Reading },
}

impl Trial {
    /// If `reading` and the previous one differ too much to be of the same kind of work, returns
    /// the slower of the two.
    fn slower_work(&self, reading: &Reading) -> Option<Reading> {
        let last = match self.phase {
            Phase::Dip => self.before,
            Phase::Rebound { dip } => dip,
        };
        let (quicker, slower) =
            if reading.mean < last.mean { (reading, &last) } else { (&last, reading) };
        // With timeouts, a large difference proves nothing. The service may have a backlog of
        // abandoned calls, which comes and goes regardless of the calls in flight.
        let has_timeouts = self.before.slow_errors + slower.slow_errors > 0.0;
        (!has_timeouts && quicker.has_other_work_than(slower)).then_some(*slower)
    }
}

/// Returns whether the limit was holding calls back during the reading's window.
fn binds(reading: &Reading) -> bool {
    reading.at_limit > BINDING_SHARE
}

impl Search {
    pub(super) fn new(min_limit: usize, max_limit: usize) -> Self {
        Self {
            min_limit: min_limit as f64,
            max_limit: max_limit as f64,
            ceiling: max_limit as f64,
            rise: 0.0,
            baseline: None,
            is_baseline_checked: false,
            trial: None,
            suspect_in_flight: None,
            windows_to_rest: 0,
            windows_to_check: FIRST_CHECK,
            windows_since_outage: RELAPSE_WINDOWS,
        }
    }

    /// Changes the highest ceiling. One that was lowered for harm is not raised.
    #[cfg(feature = "reqwest-013")]
    pub(super) fn set_max_limit(&mut self, max_limit: usize) {
        let has_seen_harm = self.ceiling < self.max_limit;
        self.max_limit = max_limit as f64;
        self.ceiling =
            if has_seen_harm { self.ceiling.min(self.max_limit) } else { self.max_limit };
    }

    /// Returns the most that the limit may grow to now.
    pub(super) fn ceiling(&self) -> f64 {
        let Some(trial) = &self.trial else { return self.ceiling };
        self.ceiling.min(TRIAL_GROWTH_FACTOR * trial.before.in_flight + TRIAL_EXTRA_CALLS)
    }

    /// Returns the limit for the calls of the current window, if that window is a dip.
    pub(super) fn dip(&self) -> Option<f64> {
        match self.trial {
            Some(Trial { phase: Phase::Dip, dip_limit, .. }) => Some(dip_limit),
            _ => None,
        }
    }

    /// Returns the baseline's mean latency in seconds, or `None` before the first reading.
    pub(super) fn usual_latency(&self) -> Option<f64> {
        self.baseline.as_ref().map(Baseline::mean_latency)
    }

    /// Records that every call has begun to time out at this `limit`.
    ///
    /// A window without successes gives no reading, so under a short timeout this is the only sign
    /// of overload. One outage may have any cause, but a second soon after it lowers the ceiling.
    pub(super) fn note_outage(&mut self, limit: f64) {
        if std::mem::take(&mut self.windows_since_outage) < RELAPSE_WINDOWS {
            self.lower_ceiling(DEEP_DIP * limit);
        }
    }

    /// Records a long pause in the traffic. Suspicions from before it say nothing about the traffic
    /// after it, so they are dropped, along with any trial.
    pub(super) fn note_pause(&mut self) {
        self.trial = None;
        self.suspect_in_flight = None;
    }

    /// Takes the reading of a finished window, and advances the search by one step.
    ///
    /// `first_limit` is the limit that the controller starts from.
    pub(super) fn judge(&mut self, reading: Reading, first_limit: f64) {
        if let Some(slower) = self.trial.and_then(|trial| trial.slower_work(&reading)) {
            // The trial compared different kinds of work, so it proves nothing. The slower kind is
            // usual too, and becomes the baseline.
            self.baseline = Some(Baseline::new(&slower));
            self.trial = None;
        }

        let is_near_ceiling = self.is_near_ceiling(&reading);
        let is_dip = self.dip().is_some();
        let baseline = self.baseline.get_or_insert_with(|| Baseline::new(&reading));
        baseline.learn(&reading, is_dip, is_near_ceiling);
        let baseline = *baseline;
        self.windows_since_outage = self.windows_since_outage.saturating_add(1);
        match self.trial.take() {
            None => {
                // In light traffic, slowness alone starts no trial: no call is lost to it, and a
                // dip would take long to fill its window.
                let is_busy = binds(&reading) || reading.in_flight >= first_limit;
                self.watch(&baseline, reading, is_busy);
            }
            Some(trial @ Trial { phase: Phase::Dip, .. }) => {
                self.after_dip(&baseline, trial, reading)
            }
            Some(trial @ Trial { phase: Phase::Rebound { dip }, .. }) => {
                self.after_rebound(&baseline, trial, dip, reading);
            }
        }
    }

    /// Handles a reading outside a trial: starts a trial, or moves the ceiling by a small step.
    fn watch(&mut self, baseline: &Baseline, reading: Reading, is_busy: bool) {
        let is_calm = baseline.is_calm(&reading);
        let is_suspect = (is_busy && baseline.is_slow(&reading))
            || (reading.in_flight >= MIN_IN_FLIGHT_FOR_ERRORS && baseline.is_failing(&reading));
        let is_alarming = is_busy && baseline.slowness(&reading) > ALARMING_SLOWNESS;
        // Two suspect readings count as consecutive only if the load has not collapsed between
        // them. If it has, they are the beginning and the end of an outage.
        let was_suspect =
            self.suspect_in_flight.is_some_and(|before| reading.in_flight > DEEP_DIP * before);
        self.suspect_in_flight = is_suspect.then_some(reading.in_flight);
        if binds(&reading) {
            let windows = if is_calm { 1 } else { UNCALM_WINDOWS };
            self.windows_to_check = self.windows_to_check.saturating_sub(windows);
        }
        if (is_suspect && was_suspect) || is_alarming || self.windows_to_check == 0 {
            let dip_limit = DIP * reading.in_flight.min(self.ceiling);
            self.begin_trial(dip_limit, reading, self.is_near_ceiling(&reading));
        } else if is_calm {
            self.raise_ceiling(binds(&reading));
        } else if self.is_near_ceiling(&reading) {
            let ceiling = if !is_suspect {
                SMALL_CUT * self.ceiling
            } else if self.rise > 0.0 {
                // The last rise went too far, so take it back.
                self.ceiling - self.rise
            } else {
                CUT * self.ceiling
            };
            self.lower_ceiling(ceiling);
            if baseline.extra_errors(&reading) > 0.0 {
                self.windows_to_rest = REST_AFTER_ERRORS;
            }
        } else {
            self.rise = 0.0;
        }
    }

    /// Handles the reading of a dip. The trial goes on to its rebound, unless the result is clear.
    fn after_dip(&mut self, baseline: &Baseline, trial: Trial, dip: Reading) {
        let was_suspect = baseline.is_slow(&trial.before) || baseline.is_failing(&trial.before);
        if self.is_baseline_checked && !was_suspect && baseline.is_calm(&dip) {
            // A routine check has found the baseline right.
            return;
        }
        let has_helped = dip.is_faster_than(&trial.before, SIGMAS_WITHOUT_REBOUND);
        // The rebound only serves to rule out trouble that passed by itself. It is skipped if the
        // trouble has not passed, or if the load is known to do harm.
        if baseline.is_timing_out(&dip)
            || (has_helped && (trial.load_did_harm || baseline.is_slow(&dip)))
        {
            self.descend(baseline, trial.dip_limit, dip);
        } else {
            self.trial = Some(Trial { phase: Phase::Rebound { dip }, ..trial });
        }
    }

    /// Handles the reading of a rebound, and draws the trial's conclusion.
    fn after_rebound(&mut self, baseline: &Baseline, trial: Trial, dip: Reading, rebound: Reading) {
        let is_slower = dip.is_faster_than(&rebound, SIGMAS) || baseline.is_timing_out(&rebound);
        let fails_more =
            baseline.extra_errors(&rebound) > 0.0 && dip.fails_less_than(&rebound, SIGMAS);
        if baseline.is_calm(&rebound) && (self.is_baseline_checked || !is_slower) {
            // The trouble has passed, or there was none.
            self.is_baseline_checked = true;
        } else if fails_more && !is_slower && baseline.is_calm(&dip) {
            // The service refuses calls above some load, rather than queueing them.
            self.lower_ceiling(ABOVE_FAILING_DIP * trial.dip_limit);
            self.windows_to_rest = REST_AFTER_ERRORS;
        } else if is_slower || fails_more {
            // The dip was better, so the load does harm.
            self.descend(baseline, trial.dip_limit, dip);
        } else if trial.load_did_harm
            && baseline.is_slow(&dip)
            && self.can_dip_below(trial.dip_limit)
        {
            // The dip may have been too shallow to show a difference. Try one deeper dip.
            self.begin_trial(DEEP_DIP * trial.dip_limit, rebound, false);
        } else {
            // The load makes no difference, so this is how the service behaves now.
            self.baseline.as_mut().expect("it was judged").accept(&dip, &rebound, binds(&rebound));
            self.is_baseline_checked = true;
        }
    }

    /// Lowers the ceiling after a dip to `dip_limit` has helped. Starts a deeper trial, unless that
    /// dip was calm by a baseline that has been checked, or the limit can go no lower.
    fn descend(&mut self, baseline: &Baseline, dip_limit: f64, dip: Reading) {
        let is_calm = baseline.is_calm(&dip);
        self.lower_ceiling(if is_calm { ABOVE_SLOW_DIP * dip_limit } else { dip_limit });
        if !(is_calm && self.is_baseline_checked) && self.can_dip_below(dip_limit) {
            let share = if baseline.is_slow(&dip) { DEEP_DIP } else { DIP };
            self.begin_trial(share * dip_limit.min(dip.in_flight), dip, true);
        }
    }

    fn begin_trial(&mut self, dip_limit: f64, before: Reading, load_did_harm: bool) {
        self.trial = Some(Trial {
            dip_limit: dip_limit.max(self.min_limit),
            before,
            phase: Phase::Dip,
            load_did_harm,
        });
        self.rise = 0.0;
        self.suspect_in_flight = None;
        self.windows_to_check = CHECK_EVERY;
    }

    /// Raises the ceiling after a calm reading, unless it is resting after errors.
    fn raise_ceiling(&mut self, limit_binds: bool) {
        if limit_binds && self.windows_to_rest > 0 {
            self.windows_to_rest -= 1;
            return;
        }
        let wanted = (2.0 * self.rise).max(FIRST_RISE_SHARE * self.ceiling).max(MIN_RISE);
        self.rise = wanted.min(self.max_limit - self.ceiling);
        self.ceiling += self.rise;
    }

    fn lower_ceiling(&mut self, ceiling: f64) {
        self.ceiling = ceiling.min(self.ceiling).max(self.min_limit);
        self.rise = 0.0;
    }

    /// Returns `false` while the ceiling is at `max_limit`, since no harmful load is known then.
    fn is_near_ceiling(&self, reading: &Reading) -> bool {
        self.ceiling < self.max_limit && reading.in_flight > NEAR_CEILING_SHARE * self.ceiling
    }

    fn can_dip_below(&self, dip_limit: f64) -> bool {
        dip_limit >= self.min_limit + 1.0
    }
}
