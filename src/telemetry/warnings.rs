//! Logs one warning for all the failures since the last, at most once in [`MIN_GAP`].
//!
//! There is no timer. A warning that is due is sent when the next call ends.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use crate::{
    Reason,
    time::Moment,
    util::{Mutex, emit},
};

const MIN_GAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Failure {
    Refused(Reason),
    TimedOut,
    RetriesUsedUp,
    Other,
}

pub(super) struct Warnings {
    /// Mirrors whether `counts` is `Some`, so that the calls of a healthy service need no lock.
    has_counts: AtomicBool,
    state: Mutex<WarningState>,
}

struct WarningState {
    /// The failures since the last warning, or `None` if there were none.
    counts: Option<Counts>,
    warned_at: Moment,
}

struct Counts {
    since: Moment,
    refused: BTreeMap<&'static str, u64>,
    timed_out: u64,
    retries_used_up: u64,
    other: u64,
}

impl Warnings {
    pub(super) fn new() -> Self {
        let state = WarningState { counts: None, warned_at: Moment::LONG_AGO };
        Self { has_counts: AtomicBool::new(false), state: Mutex::new(state) }
    }

    /// Records the end of a call, and sends the warning if it is due. Call this for successes too.
    #[inline]
    pub(super) fn note(&self, executor: &str, failure: Option<Failure>) {
        if failure.is_some() || self.has_counts.load(Relaxed) {
            self.count(executor, failure);
        }
    }

    fn count(&self, executor: &str, failure: Option<Failure>) {
        let now = Moment::now();
        let mut guard = self.state.lock();
        let WarningState { counts, warned_at } = &mut *guard;
        if let Some(failure) = failure {
            let none = || Counts {
                since: now,
                refused: BTreeMap::new(),
                timed_out: 0,
                retries_used_up: 0,
                other: 0,
            };
            let counts = counts.get_or_insert_with(none);
            match failure {
                Failure::Refused(reason) => *counts.refused.entry(reason.label()).or_default() += 1,
                Failure::TimedOut => counts.timed_out += 1,
                Failure::RetriesUsedUp => counts.retries_used_up += 1,
                Failure::Other => counts.other += 1,
            }
        }
        let due = counts.take_if(|_| now.since(*warned_at) >= MIN_GAP);
        if due.is_some() {
            *warned_at = now;
        }
        self.has_counts.store(counts.is_some(), Relaxed);
        drop(guard);
        if let Some(Counts { since, refused: reasons, timed_out, retries_used_up, other }) = due {
            let refused = reasons.values().sum::<u64>();
            let seconds = now.since(since).as_secs();
            emit!(
                warn,
                executor,
                refused,
                ?reasons,
                timed_out,
                retries_used_up,
                other,
                seconds,
                "calls failed"
            );
        }
    }
}
