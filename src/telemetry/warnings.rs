//! One warning for all the failures since the last. It has no timer: the end of a call sends it.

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

const LEAST_GAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Failure {
    Refused(Reason),
    TimedOut,
    RetriesUsedUp,
    Other,
}

pub(super) struct Warnings {
    /// Spares the calls of a healthy service the lock.
    has_counts: AtomicBool,
    /// With the time of the last warning.
    counts: Mutex<(Option<Counts>, Moment)>,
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
        Self { has_counts: AtomicBool::new(false), counts: Mutex::new((None, Moment::LONG_AGO)) }
    }

    /// For the end of every call.
    #[inline]
    pub(super) fn note(&self, executor: &str, failure: Option<Failure>) {
        if failure.is_some() || self.has_counts.load(Relaxed) {
            self.count(executor, failure);
        }
    }

    fn count(&self, executor: &str, failure: Option<Failure>) {
        let (now, mut guard) = (Moment::now(), self.counts.lock());
        let (counts, warned_at) = &mut *guard;
        if let Some(failure) = failure {
            let none = || Counts {
                since: now,
                refused: BTreeMap::new(),
                timed_out: 0,
                retries_used_up: 0,
                other: 0,
            };
            let counts = counts.get_or_insert_with(none);
            *match failure {
                Failure::Refused(reason) => counts.refused.entry(reason.label()).or_default(),
                Failure::TimedOut => &mut counts.timed_out,
                Failure::RetriesUsedUp => &mut counts.retries_used_up,
                Failure::Other => &mut counts.other,
            } += 1;
        }
        let due =
            counts.take_if(|_| now.since(*warned_at) >= LEAST_GAP).inspect(|_| *warned_at = now);
        self.has_counts.store(counts.is_some(), Relaxed);
        drop(guard);
        if let Some(Counts { since, refused: reasons, timed_out, retries_used_up, other }) = due {
            let (refused, seconds) = (reasons.values().sum::<u64>(), now.since(since).as_secs());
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
