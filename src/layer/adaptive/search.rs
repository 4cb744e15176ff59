//! Finds the ceiling: the most calls at once that do the service no harm.
//!
//! No reading can tell a service that is full from one that is merely slower, or has errors of its
//! own. So suspicion leads to a trial: one window with fewer calls at once (the dip), and one with
//! as many as before (the rebound). If the dip was better, the load did the harm, and the ceiling
//! falls. If not, the dip is the new baseline. A dip ends when its window is full, not when that is
//! read, so it holds a healthy service back for as short a time as it can.

use super::{baseline::Baseline, window::Reading};

/// A dip allows this share of the calls that were in flight. The latency of a full service falls
/// as much, which is well above the noise of a window.
const DIP: f64 = 0.6;

/// For a service that is still slow in a dip.
const DEEP_DIP: f64 = 0.5;

/// The ceiling over a calm dip, after a slow rebound: about half-way between the two.
const ABOVE_SLOW_DIP: f64 = 1.25;

/// The same after a rebound that only had errors. Those begin sharply, so a tenth below it will do.
const ABOVE_FAILING_DIP: f64 = 0.9 / DIP;

/// During a trial, calls in flight may grow by this factor and so many calls. That leaves a healthy
/// service room for chance, and does not bury a full one while its windows are awaited.
const TRIAL_ROOM: (f64, f64) = (1.5, 5.0);

/// At this slowness a second suspect window is not awaited, or timeouts would come first.
const ALARMING_SLOWNESS: f64 = 3.0;

/// The first rise of the ceiling, as a share of it and at least. Each further calm window doubles it.
const FIRST_RISE: (f64, f64) = (0.03, 0.5);

/// What a window that is not calm leaves of the ceiling, and what a suspect one does.
const SMALL_CUT: f64 = 0.97;
const CUT: f64 = 0.9;

/// After errors the ceiling rests for this many windows. A step too far costs a service that
/// refuses much more than one that queues.
const REST_AFTER_ERRORS: u32 = 6;

/// The baseline may have been taken from a service that was full already. So there is a trial after
/// this many windows in which the limit binds: soon at first, when the limit has had time to grow.
const FIRST_CHECK: u32 = 4;
const CHECK_EVERY: u32 = 60;

/// A window that is not calm counts as this many, so that a stale baseline cannot cut for long.
const UNCALM_WINDOWS: u32 = 6;

/// Errors with fewer calls in flight are not blamed on their number.
const FEWEST_IN_FLIGHT: f64 = 2.5;

/// The limit binds if every slot is taken so often.
const BINDING: f64 = 0.2;

/// Calls in flight are near the ceiling from this share of it on.
const NEAR: f64 = 0.7;

/// Timeouts that return within this many windows of an outage are blamed on the load.
const RELAPSE_WINDOWS: u32 = 5;

/// Standard errors by which a dip must beat the rebound. The window before the dip was picked for
/// being bad, so to beat that takes more.
const SIGMAS: f64 = 2.0;
const SIGMAS_WITHOUT_REBOUND: f64 = 3.0;

pub(super) struct Search {
    floor: f64,
    top: f64,
    /// It is `top` until the load has been seen to do harm.
    ceiling: f64,
    /// The last rise, if the last window made one.
    rise: f64,
    baseline: Option<Baseline>,
    /// Whether the baseline has been through a dip that did not help.
    is_checked: bool,
    trial: Option<Trial>,
    /// The calls in flight in the last window, if that was suspect.
    suspect: Option<f64>,
    windows_to_rest: u32,
    windows_to_check: u32,
    windows_since_outage: u32,
}

#[derive(Clone, Copy)]
struct Trial {
    /// The limit in the dip.
    level: f64,
    before: Reading,
    /// `Some` during the rebound.
    dip: Option<Reading>,
    /// Whether that is known from before. Then a dip that does not help is followed by one deeper
    /// one, since among several clients one's own dip helps only a little.
    load_did_harm: bool,
}

impl Trial {
    /// If `reading` and the one before it are of different work, the slower of the two.
    fn slower_work(&self, reading: &Reading) -> Option<Reading> {
        let last = self.dip.unwrap_or(self.before);
        let (quicker, slower) =
            if reading.mean < last.mean { (reading, &last) } else { (&last, reading) };
        // A backlog of abandoned calls also comes and goes, whatever is in flight.
        let has_timeouts = self.before.slow_errors + slower.slow_errors > 0.0;
        (!has_timeouts && quicker.has_other_work_than(slower)).then_some(*slower)
    }
}

fn binds(reading: &Reading) -> bool {
    reading.at_limit > BINDING
}

impl Search {
    pub(super) fn new(floor: usize, top: usize) -> Self {
        Self {
            floor: floor as f64,
            top: top as f64,
            ceiling: top as f64,
            rise: 0.0,
            baseline: None,
            is_checked: false,
            trial: None,
            suspect: None,
            windows_to_rest: 0,
            windows_to_check: FIRST_CHECK,
            windows_since_outage: RELAPSE_WINDOWS,
        }
    }

    /// The most that the limit may grow to now.
    pub(super) fn ceiling(&self) -> f64 {
        let room = |trial: &Trial| TRIAL_ROOM.0 * trial.before.in_flight + TRIAL_ROOM.1;
        self.trial.as_ref().map_or(self.ceiling, |trial| self.ceiling.min(room(trial)))
    }

    /// The limit for the calls of this window, if it is a dip.
    pub(super) fn dip(&self) -> Option<f64> {
        self.trial.as_ref().filter(|trial| trial.dip.is_none()).map(|trial| trial.level)
    }

    /// In seconds.
    pub(super) fn usual_latency(&self) -> Option<f64> {
        self.baseline.as_ref().map(Baseline::mean_latency)
    }

    /// Every call has begun to time out at this `limit`. That gives no reading, so under a short
    /// timeout it is the only sign of overload.
    pub(super) fn note_outage(&mut self, limit: f64) {
        if std::mem::take(&mut self.windows_since_outage) < RELAPSE_WINDOWS {
            self.lower_ceiling(DEEP_DIP * limit);
        }
    }

    /// What was suspected before a long pause says nothing of the traffic after it.
    pub(super) fn note_pause(&mut self) {
        (self.trial, self.suspect) = (None, None);
    }

    /// Slowness alone is no reason for a trial with fewer in flight than the `first_limit`, unless
    /// the limit binds: no call is lost to it, and a dip in thin traffic lasts long.
    pub(super) fn judge(&mut self, reading: Reading, first_limit: f64) {
        if let Some(slower) = self.trial.and_then(|trial| trial.slower_work(&reading)) {
            // The work comes in kinds, so the slower one is usual too.
            (self.baseline, self.trial) = (Some(Baseline::new(&slower)), None);
        }
        let (is_near_ceiling, is_dip) = (self.is_near_ceiling(&reading), self.dip().is_some());
        let baseline = self.baseline.get_or_insert_with(|| Baseline::new(&reading));
        baseline.learn(&reading, is_dip, is_near_ceiling);
        let baseline = *baseline;
        self.windows_since_outage = self.windows_since_outage.saturating_add(1);
        match self.trial.take() {
            None => {
                let is_busy = binds(&reading) || reading.in_flight >= first_limit;
                self.watch(&baseline, reading, is_busy);
            }
            Some(trial @ Trial { dip: None, .. }) => self.after_dip(&baseline, trial, reading),
            Some(trial @ Trial { dip: Some(dip), .. }) => {
                self.after_rebound(&baseline, trial, dip, reading);
            }
        }
    }

    fn watch(&mut self, baseline: &Baseline, reading: Reading, is_busy: bool) {
        let is_calm = baseline.is_calm(&reading);
        let is_suspect = (is_busy && baseline.is_slow(&reading))
            || (reading.in_flight >= FEWEST_IN_FLIGHT && baseline.is_failing(&reading));
        let is_alarming = is_busy && baseline.slowness(&reading) > ALARMING_SLOWNESS;
        // Trouble that goes on with far fewer in flight is the two ends of an outage.
        let was_suspect = self.suspect.is_some_and(|before| reading.in_flight > DEEP_DIP * before);
        self.suspect = is_suspect.then_some(reading.in_flight);
        if binds(&reading) {
            let windows = if is_calm { 1 } else { UNCALM_WINDOWS };
            self.windows_to_check = self.windows_to_check.saturating_sub(windows);
        }
        if (is_suspect && was_suspect) || is_alarming || self.windows_to_check == 0 {
            let level = DIP * reading.in_flight.min(self.ceiling);
            self.begin_trial(level, reading, self.is_near_ceiling(&reading));
        } else if is_calm {
            self.raise_ceiling(binds(&reading));
        } else if self.is_near_ceiling(&reading) {
            self.lower_ceiling(match is_suspect {
                true if self.rise > 0.0 => self.ceiling - self.rise,
                true => CUT * self.ceiling,
                false => SMALL_CUT * self.ceiling,
            });
            if baseline.extra_errors(&reading) > 0.0 {
                self.windows_to_rest = REST_AFTER_ERRORS;
            }
        } else {
            self.rise = 0.0;
        }
    }

    fn after_dip(&mut self, baseline: &Baseline, trial: Trial, dip: Reading) {
        let was_suspect = baseline.is_slow(&trial.before) || baseline.is_failing(&trial.before);
        if self.is_checked && !was_suspect && baseline.is_calm(&dip) {
            // A routine check has found the baseline right.
            return;
        }
        let has_helped = dip.is_faster_than(&trial.before, SIGMAS_WITHOUT_REBOUND);
        // The rebound is there to rule out trouble that passed by itself.
        if baseline.is_timing_out(&dip)
            || (has_helped && (trial.load_did_harm || baseline.is_slow(&dip)))
        {
            self.descend(baseline, trial.level, dip);
        } else {
            self.trial = Some(Trial { dip: Some(dip), ..trial });
        }
    }

    fn after_rebound(&mut self, baseline: &Baseline, trial: Trial, dip: Reading, rebound: Reading) {
        let is_slower = dip.is_faster_than(&rebound, SIGMAS) || baseline.is_timing_out(&rebound);
        let fails_more =
            baseline.extra_errors(&rebound) > 0.0 && dip.fails_less_than(&rebound, SIGMAS);
        if baseline.is_calm(&rebound) && (self.is_checked || !is_slower) {
            self.is_checked = true;
        } else if fails_more && !is_slower && baseline.is_calm(&dip) {
            self.lower_ceiling(ABOVE_FAILING_DIP * trial.level);
            self.windows_to_rest = REST_AFTER_ERRORS;
        } else if is_slower || fails_more {
            self.descend(baseline, trial.level, dip);
        } else if trial.load_did_harm && baseline.is_slow(&dip) && self.can_dip_below(trial.level) {
            self.begin_trial(DEEP_DIP * trial.level, rebound, false);
        } else {
            self.baseline.as_mut().expect("it was judged").accept(&dip, &rebound, binds(&rebound));
            self.is_checked = true;
        }
    }

    /// A dip to `level` has helped. Goes on until one is as good as a baseline that can be trusted.
    fn descend(&mut self, baseline: &Baseline, level: f64, dip: Reading) {
        let is_calm = baseline.is_calm(&dip);
        self.lower_ceiling(if is_calm { ABOVE_SLOW_DIP * level } else { level });
        if !(is_calm && self.is_checked) && self.can_dip_below(level) {
            let share = if baseline.is_slow(&dip) { DEEP_DIP } else { DIP };
            self.begin_trial(share * level.min(dip.in_flight), dip, true);
        }
    }

    fn begin_trial(&mut self, level: f64, before: Reading, load_did_harm: bool) {
        self.trial = Some(Trial { level: level.max(self.floor), before, dip: None, load_did_harm });
        (self.rise, self.suspect, self.windows_to_check) = (0.0, None, CHECK_EVERY);
    }

    fn raise_ceiling(&mut self, limit_binds: bool) {
        if limit_binds && self.windows_to_rest > 0 {
            self.windows_to_rest -= 1;
            return;
        }
        let wanted = (2.0 * self.rise).max(FIRST_RISE.0 * self.ceiling).max(FIRST_RISE.1);
        self.rise = wanted.min(self.top - self.ceiling);
        self.ceiling += self.rise;
    }

    fn lower_ceiling(&mut self, ceiling: f64) {
        (self.ceiling, self.rise) = (ceiling.min(self.ceiling).max(self.floor), 0.0);
    }

    fn is_near_ceiling(&self, reading: &Reading) -> bool {
        self.ceiling < self.top && reading.in_flight > NEAR * self.ceiling
    }

    fn can_dip_below(&self, level: f64) -> bool {
        level >= self.floor + 1.0
    }
}
