//! The counters of events for which no layer keeps an instrument.
//!
//! Such events are rare, but come in bursts: a thousand deadlines expire together, or a shutdown
//! cancels a thousand retries. Registering takes the global [`RegistrationLock`], so each thread
//! keeps the counters that it has registered, and reuses them for the rest of the burst.
//!
//! The cache is per thread because a recorder can be. A recorder is known only by its address, and
//! that of a thread which has ended may be used again by another thread's recorder.
//!
//! Invariants:
//! 1. A counter is used for at most `RENEW_AFTER` after it was registered, since an exporter may
//!    drop an idle series and leave its counter dead.
//! 2. No recorder's code runs while the cache is borrowed, since that code may come back here. This
//!    includes the destructor of a counter.
//! 3. A thread keeps at most [`MAX_COUNTERS`] counters.

use std::{cell::RefCell, collections::HashMap, mem, rc::Rc, sync::Arc};

use super::{
    names::Metric,
    recorder::{Instrument, RecorderId, VERSIONS},
    registration_lock::RegistrationLock,
    series::is_renewal_due,
};
use crate::time::Moment;

/// A full cache is emptied, so that executor names which come and go do not pile up.
const MAX_COUNTERS: usize = 1024;

thread_local! {
    static COUNTERS: RefCell<HashMap<CounterKey, Rc<CachedCounter>>> = RefCell::default();
}

#[derive(PartialEq, Eq, Hash)]
struct CounterKey {
    /// An index into [`VERSIONS`].
    version: usize,
    recorder: RecorderId,
    metric: Metric,
    executor: Arc<str>,
}

struct CachedCounter {
    counter: Instrument,
    registered_at: Moment,
    /// The `executor` label that the recorder was given. It is a copy that only the cache and the
    /// recorder refer to.
    label: Arc<str>,
    /// The reference count of `label` just after the registration.
    label_references: usize,
}

impl CachedCounter {
    fn is_usable(&self, now: Moment) -> bool {
        // A recorder may be dropped and another created at the same address, as in a test that has
        // one for each pass of a loop. `metrics` does not report that. But a recorder usually
        // stores the labels of its series, so the loss of a reference shows that the series is gone.
        let is_series_dropped = Arc::strong_count(&self.label) < self.label_references;
        !is_series_dropped && !is_renewal_due(self.registered_at, now)
    }
}

/// Adds 1 to the current recorder's counter, in one version of the `metrics` crate.
pub(super) fn increment(version: usize, recorder: RecorderId, metric: Metric, executor: &Arc<str>) {
    let key = CounterKey { version, recorder, metric, executor: Arc::clone(executor) };
    let now = Moment::now();
    // The cache is gone while the thread exits. Each event then registers for itself.
    let cached = COUNTERS.try_with(|counters| counters.borrow().get(&key).cloned()).ok().flatten();
    let label = match cached {
        Some(cached) if cached.is_usable(now) => return cached.counter.add(1.0),
        // A recorder that still has the series keeps its first label, so go on watching that one.
        Some(stale) => Arc::clone(&stale.label),
        None => Arc::from(&**executor),
    };
    // The stale counter's own references to the label must be gone before the rest are counted.
    let stale = COUNTERS.try_with(|counters| counters.borrow_mut().remove(&key));
    drop(stale);

    let registration_lock = RegistrationLock::take();
    let counter = (VERSIONS[version].register)(metric, [None; 2], &label, &registration_lock);
    drop(registration_lock);
    // If the recorder panicked, nothing is cached, and the next event tries again.
    let Some(counter) = counter else { return };
    counter.add(1.0);
    let label_references = Arc::strong_count(&label);
    store(key, CachedCounter { counter, registered_at: now, label, label_references });
}

fn store(key: CounterKey, counter: CachedCounter) {
    // What leaves the cache is returned from the closure, and dropped after the borrow has ended.
    let _removed = COUNTERS.try_with(|counters| {
        let mut counters = counters.borrow_mut();
        let evicted = (counters.len() >= MAX_COUNTERS).then(|| mem::take(&mut *counters));
        let replaced = counters.insert(key, Rc::new(counter));
        (evicted, replaced)
    });
}
