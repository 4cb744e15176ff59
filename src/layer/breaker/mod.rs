//! Stops calling a service that keeps failing.

mod circuit;
mod circuits;
mod for_key;
mod hangs;
mod pass;
mod tally;

use std::{sync::Arc, time::Duration};

pub use self::for_key::BreakerForKey;
use self::{
    circuit::Forced,
    circuits::{BreakerTable, Circuits},
    pass::BreakerPass,
};
use super::{BreakerState, gate::gate_layer};
use crate::{
    AnyError, Key,
    call::CloneCount,
    telemetry::{Kind, Meter},
    util::{clone_fields, opaque_debug},
};

/// A circuit breaker. When too many calls fail, it ends further ones as `CircuitOpen` without
/// making them. After a pause it lets one trial call, a *probe*, through at a time, and closes when
/// one succeeds.
///
/// ```
/// use std::{io, time::Duration};
/// use taskwright::{Executor, layer::{BreakerLayer, BreakerState}};
///
/// let breaker = BreakerLayer::new().when(|error: &io::Error| error.kind() != io::ErrorKind::NotFound);
/// let executor = Executor::tokio().with_timeout(Duration::from_secs(2)).with_breaker(breaker.clone());
/// assert_eq!(breaker.state(), BreakerState::Closed);
/// ```
///
/// A call that one of our own layers refused, or that began before the last change of state, is
/// neither a success nor a failure.
///
/// Put the timeout inside it, where it is a failure. An *abandoned* call, which is dropped or runs
/// out of its [deadline](crate::deadline), may just have had an impatient caller. It is a failure
/// only if no call has succeeded since it began, and one of these holds. Time in our queues does
/// not count.
///
/// - It ran for over 1 s and twice the usual time of a success, and no older call still waits. If
///   none has ever succeeded, it must also have begun after another was abandoned.
/// - Calls have been abandoned for a whole [`window`](Self::window) with no success, and one of them
///   ran for 1 s and for longer than the usual time.
///
/// So under deadlines of less than 1 s, only a timeout inside it shows that a service hangs.
///
/// Calls that already wait in a queue inside it still go out after it opens, so bound that queue.
///
/// One layer value, with its clones, is one breaker with one set of settings, except for
/// [`when`](Self::when). Each change of state is a `tracing` event.
#[doc(alias = "CircuitBreaker")]
#[must_use]
pub struct BreakerLayer<W = AnyError> {
    circuits: Arc<Circuits>,
    when: Arc<W>,
    clones: CloneCount,
    meter: Meter,
}

impl BreakerLayer {
    /// A breaker that opens when half of at least 20 calls in 10 s have failed, or 20 in a row. It
    /// stays open for 5 s at first.
    pub fn new() -> Self {
        Self {
            circuits: Circuits::new(),
            when: Arc::new(AnyError),
            clones: CloneCount::default(),
            meter: Meter::new(Kind::Breaker, None),
        }
    }
}

impl Default for BreakerLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<W> BreakerLayer<W> {
    /// Counts only the errors that `predicate` picks as failures, and the others as successes.
    /// Default: all are failures, or as their [verdict](crate::Verdict) says.
    ///
    /// To read the [`state`](Self::state) from a struct field, make this the last setting, and keep a
    /// clone from before it, which is a plain `BreakerLayer`.
    pub fn when<E, P: Fn(&E) -> bool>(self, predicate: P) -> BreakerLayer<P> {
        self.judged_by(predicate)
    }

    pub(crate) fn judged_by<P>(self, predicate: P) -> BreakerLayer<P> {
        BreakerLayer {
            circuits: self.circuits,
            when: Arc::new(predicate),
            clones: self.clones,
            meter: self.meter,
        }
    }

    /// Opens when this share of the calls in the window has failed. Default: 0.5.
    ///
    /// Calls that are still in flight when a later one ends count as successes meanwhile. So a few
    /// quick errors among many slow calls do not open it.
    ///
    /// # Panics
    ///
    /// If it is not above 0 and at most 1.
    #[track_caller]
    pub fn failure_ratio(self, ratio: f64) -> Self {
        assert!(
            ratio > 0.0 && ratio <= 1.0,
            "failure_ratio must be above 0 and at most 1, got {ratio}"
        );
        self.clones.check("failure_ratio");
        self.set(|state| state.rules.thresholds.failure_ratio = ratio)
    }

    /// Applies the ratio only once the window has this many calls. The same number of failures in a
    /// row opens it however long they took, unless a whole window passed with no call. Default: 20.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn min_calls(self, calls: u32) -> Self {
        assert!(calls > 0, "min_calls must be at least 1, got 0");
        self.clones.check("min_calls");
        self.set(|state| state.rules.thresholds.min_calls = calls)
    }

    /// How long a call counts, to within a tenth. Default: 10 s.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn window(self, window: Duration) -> Self {
        assert!(!window.is_zero(), "window must be longer than 0, got {window:?}");
        self.clones.check("window");
        self.set(|state| state.rules.thresholds.window = window)
    }

    /// Also opens after this many failures in a row, however far apart. Use it where calls are
    /// more than a window apart. Default: off.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn consecutive(self, failures: u32) -> Self {
        assert!(failures > 0, "consecutive must be at least 1, got 0");
        self.clones.check("consecutive");
        self.set(|state| state.rules.thresholds.consecutive = Some(failures))
    }

    /// Stays closed until calls have failed for this long with no success, whatever the other
    /// settings say. So a restart of the service, or one route that always fails, does not open it.
    /// Default: off.
    ///
    /// The time counts from the end of the first failure. It starts again if a whole
    /// [`window`](Self::window) passes with no call. With this setting, a call that was still in
    /// flight when the breaker opened closes it if it succeeds.
    #[track_caller]
    pub fn min_outage(self, duration: Duration) -> Self {
        self.clones.check("min_outage");
        self.set(|state| state.rules.thresholds.min_outage = Some(duration))
    }

    /// How long it stays open at first. Each failed probe doubles that. A probe that is dropped, or
    /// is older than the pause, makes way for another. Default: 5 s.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn pause(self, pause: Duration) -> Self {
        assert!(!pause.is_zero(), "pause must be longer than 0, got {pause:?}");
        self.clones.check("pause");
        self.set(|state| state.rules.pause = pause)
    }

    /// Where the doubling of the pause stops. It never shortens the first [`pause`](Self::pause).
    /// Default: 60 s.
    #[track_caller]
    pub fn max_pause(self, max_pause: Duration) -> Self {
        self.clones.check("max_pause");
        self.set(|state| state.rules.max_pause = max_pause)
    }

    /// Probes at this fixed interval, however long a probe takes to fail.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn probe_every(self, interval: Duration) -> Self {
        let layer = self.pause(interval).max_pause(interval);
        layer.set(|state| state.rules.pauses_from_probe_start = true)
    }

    /// Gives each [key](crate::Key) a breaker of its own. Calls with no key share one.
    ///
    /// A key takes memory until it is closed and its window is empty. One that is open, or has
    /// failures in a row under [`consecutive`](Self::consecutive), stays until a call succeeds or
    /// [`max_keys`](Self::max_keys) needs its place.
    #[track_caller]
    pub fn per_key(self) -> Self {
        self.clones.check("per_key");
        self.set(|state| state.is_per_key = true)
    }

    /// Keeps at most this many keys. For a new one, it forgets the key that was unused for longest.
    /// If every key has a call in flight or a forced state, the new call ends as `Rejected`. Default: 100,000.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn max_keys(self, max_keys: usize) -> Self {
        assert!(max_keys > 0, "max_keys must be at least 1, got 0");
        self.clones.check("max_keys");
        self.set(|state| state.circuits.max_keys = max_keys)
    }

    /// Returns the current state. Under [`per_key`](Self::per_key), it is the state for the calls
    /// with no key.
    pub fn state(&self) -> BreakerState {
        self.circuits.locked(|state| state.state(None))
    }

    /// Ends every call as `CircuitOpen`, with no probes, until [`reset`](Self::reset) or
    /// [`force_closed`](Self::force_closed). Calls in flight go on.
    ///
    /// Under [`per_key`](Self::per_key), these three methods act on every key, and replace what was
    /// forced on single keys before.
    pub fn force_open(&self) {
        self.circuits.force(None, Some(Forced::Open));
    }

    /// Lets every call through, however many fail, until [`reset`](Self::reset) or
    /// [`force_open`](Self::force_open).
    pub fn force_closed(&self) {
        self.circuits.force(None, Some(Forced::Closed));
    }

    /// Closes the breaker, forgets its failures, and lets it open by itself again.
    pub fn reset(&self) {
        self.circuits.force(None, None);
    }

    /// The breaker of one key.
    ///
    /// ```
    /// # use taskwright::layer::{BreakerLayer, BreakerState};
    /// let breaker = BreakerLayer::new().per_key();
    /// assert_eq!(breaker.for_key("eu.example").state(), BreakerState::Closed);
    /// ```
    ///
    /// # Panics
    ///
    /// If the layer was not given [`per_key`](Self::per_key).
    #[track_caller]
    pub fn for_key(&self, key: impl Into<Key>) -> BreakerForKey {
        let is_per_key = self.circuits.locked(|state| state.is_per_key);
        assert!(is_per_key, "for_key needs a layer that was given per_key");
        BreakerForKey { circuits: Arc::clone(&self.circuits), key: key.into() }
    }

    fn set(self, change: impl FnOnce(&mut BreakerTable)) -> Self {
        self.circuits.locked(change);
        self
    }
}

metered_layer!(BreakerLayer<W>, state: circuits);

clone_fields!([W] BreakerLayer<W> { circuits, when, clones, meter });

gate_layer!(BreakerLayer<W>, Breaker, BreakerFuture, BreakerPass<W>);
opaque_debug!(BreakerLayer<W>);
