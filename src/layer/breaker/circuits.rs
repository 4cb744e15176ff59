//! The circuits that a breaker's clones share, and a call's way through one.
//!
//! Invariants:
//! 1. `closed_epoch` is the epoch of the circuit without a key while that is closed and the breaker
//!    is neither `per_key` nor forced, and `NEEDS_LOCK` otherwise. Whatever can change that runs
//!    inside [`Circuits::locked`].
//! 2. `open` is the number of circuits that are open or half-open.
//! 3. A circuit with calls in flight is never removed, so a [`Ticket`] always finds its own.
//! 4. Changes of state are logged and reported after the lock is released.

use std::{sync::Arc, time::Duration};

use super::{
    BreakerState,
    circuit::{Admission, Circuit, Forced, Rules},
    tally::{Counts, Thresholds},
};
use crate::{
    Key,
    admission::PerKey,
    call::{Refusal, options},
    layer::health::Health,
    snapshot::{Inspect, KeySnapshot, LayerSnapshot},
    telemetry::{Meter, Metric},
    time::Moment,
    util::{
        Mutex,
        atomic::{AtomicU64, Ordering},
        emit,
    },
};

const NEEDS_LOCK: u64 = u64::MAX;

pub(super) struct Circuits {
    /// Lets a call be admitted without the lock. See invariant 1.
    closed_epoch: AtomicU64,
    /// The number of calls without a key that have been admitted.
    begun: AtomicU64,
    state: Mutex<BreakerTable>,
}

pub(super) struct BreakerTable {
    pub(super) rules: Rules,
    pub(super) is_per_key: bool,
    pub(super) circuits: PerKey<Circuit>,
    /// The number of circuits that are not closed.
    pub(super) open: usize,
    /// The next keys to evict at `max_keys`, least recently used last, each with its `used_at`. A
    /// key that has been used since it was listed is skipped.
    unused: Vec<(Moment, Key)>,
}

/// What an admitted call keeps, so that its end can be recorded in its circuit.
pub(super) struct Ticket {
    key: Option<Box<Key>>,
    admission: Admission,
    /// Since when the call has waited for the service, rather than in one of our queues.
    pub(super) began: Option<Moment>,
}

fn is_idle(circuit: &Circuit) -> bool {
    circuit.calls() == 0 && !circuit.is_forced()
}

fn is_open(circuit: &Circuit) -> bool {
    circuit.last_state() != BreakerState::Closed
}

impl BreakerTable {
    /// Returns the state of one key, or of the calls with none.
    pub(super) fn state(&self, key: Option<&Key>) -> BreakerState {
        let circuit = key.map_or(Some(self.circuits.without_key()), |key| self.circuits.get(key));
        circuit.unwrap_or(&Circuit::default()).state(&self.rules, Moment::now())
    }

    /// At `max_keys`, evicts the key that was unused for longest, unless all have calls in flight
    /// or a forced state.
    fn make_room_for(&mut self, key: &Key, now: Moment) {
        if !self.circuits.is_full(now) || self.circuits.get(key).is_some() {
            return;
        }
        if !self.evict_one_unused() {
            self.list_unused();
            self.evict_one_unused();
        }
    }

    fn evict_one_unused(&mut self) -> bool {
        while let Some((used_at, key)) = self.unused.pop() {
            let is_unused = |circuit: &&Circuit| circuit.used_at == used_at && is_idle(circuit);
            if let Some(circuit) = self.circuits.get(&key).filter(is_unused) {
                self.open -= usize::from(is_open(circuit));
                self.circuits.remove(&key);
                return true;
            }
        }
        false
    }

    /// Lists the least recently used eighth of the idle keys. One sort serves many evictions, and
    /// calls need not maintain an LRU order.
    #[cold]
    fn list_unused(&mut self) {
        let idle = self.circuits.iter().filter(|(_, circuit)| is_idle(circuit));
        let mut idle: Vec<_> =
            idle.filter_map(|(key, circuit)| Some((circuit.used_at, key?))).collect();
        idle.sort_unstable_by_key(|(used_at, _)| *used_at);
        idle.truncate(idle.len().div_ceil(8));
        self.unused = idle.into_iter().rev().map(|(used_at, key)| (used_at, key.clone())).collect();
    }
}

impl Circuits {
    pub(super) fn new() -> Arc<Self> {
        let window = Duration::from_secs(10);
        let rules = Rules {
            thresholds: Thresholds {
                failure_ratio: 0.5,
                min_calls: 20,
                window,
                consecutive: None,
                min_outage: None,
            },
            pause: Duration::from_secs(5),
            max_pause: Duration::from_secs(60),
            pauses_from_probe_start: false,
            forced: None,
        };
        let circuits = PerKey::new();
        let unused = Vec::new();
        let state =
            Mutex::new(BreakerTable { rules, is_per_key: false, circuits, open: 0, unused });
        Arc::new(Self { closed_epoch: AtomicU64::new(0), begun: AtomicU64::new(0), state })
    }

    /// Runs `f` under the lock, and then brings `closed_epoch` up to date.
    #[inline]
    pub(super) fn locked<T>(&self, f: impl FnOnce(&mut BreakerTable) -> T) -> T {
        let mut state = self.state.lock();
        let output = f(&mut state);
        let is_plain = !state.is_per_key && state.open == 0 && state.rules.forced.is_none();
        let epoch = if is_plain { state.circuits.without_key().epoch } else { NEEDS_LOCK };
        self.closed_epoch.store(epoch, Ordering::Release);
        output
    }

    #[inline]
    pub(super) fn admit(&self, meter: &Meter) -> Result<Ticket, Refusal> {
        let epoch = self.closed_epoch.load(Ordering::Acquire);
        if epoch == NEEDS_LOCK {
            return self.admit_locked(meter);
        }
        // If the circuit opens after the load above, this call has an old epoch and does not count.
        let admission = Admission { epoch, number: self.count_without_key(), probe_began: None };
        Ok(Ticket { key: None, admission, began: None })
    }

    #[inline(never)]
    fn admit_locked(&self, meter: &Meter) -> Result<Ticket, Refusal> {
        let key = options::key().filter(|_| self.state.lock().is_per_key);
        let count = |circuit: &mut Circuit| match key {
            Some(_) => {
                circuit.begun += 1;
                circuit.begun - 1
            }
            None => self.count_without_key(),
        };
        let admission = self.change(key.as_ref(), meter, |circuit, rules, now| {
            circuit.admit(rules, now, count)
        })??;
        Ok(Ticket { admission, key: key.map(Box::new), began: None })
    }

    #[inline]
    fn count_without_key(&self) -> u64 {
        self.begun.fetch_add(1, Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn finish(&self, ticket: &Ticket, health: Health, meter: &Meter) {
        // The usual case is a success that cannot change the state. It needs no lookup, no update
        // of `closed_epoch` and no report.
        if health == Health::Good && ticket.key.is_none() {
            let now = Moment::now();
            let mut state = self.state.lock();
            let BreakerTable { rules, circuits, .. } = &mut *state;
            let circuit = circuits.without_key_mut();
            if circuit.stays_closed_at_success(now) {
                return circuit.record(ticket.admission, ticket.began, Health::Good, rules, now);
            }
        }
        self.finish_any(ticket, health, meter);
    }

    #[inline(never)]
    fn finish_any(&self, ticket: &Ticket, health: Health, meter: &Meter) {
        // The key is still in the table (invariant 3), so this cannot be refused.
        let _ = self.change(ticket.key.as_deref(), meter, |circuit, rules, now| {
            circuit.record(ticket.admission, ticket.began, health, rules, now);
        });
    }

    /// Runs `f` on the key's circuit, and announces any change of state after unlocking. Fails if
    /// the key is new and there is no room for it.
    #[inline]
    fn change<T>(
        &self,
        key: Option<&Key>,
        meter: &Meter,
        f: impl FnOnce(&mut Circuit, &Rules, Moment) -> T,
    ) -> Result<T, Refusal> {
        let now = Moment::now();
        let (output, changed_to) = self.locked(|state| {
            if let Some(key) = key {
                state.make_room_for(key, now);
            }
            let BreakerTable { rules, circuits, open, .. } = state;
            circuits.with(key, now, |circuit| {
                let before = circuit.last_state();
                let output = f(circuit, rules, now);
                let after = circuit.last_state();
                *open = *open + usize::from(before == BreakerState::Closed)
                    - usize::from(after == BreakerState::Closed);
                (output, (after != before).then(|| (after, circuit.opening())))
            })
        })?;
        if let Some((state, opening)) = changed_to {
            self.announce(state, opening, key, meter);
        }
        Ok(output)
    }

    #[cold]
    fn announce(
        &self,
        state: BreakerState,
        opening: Option<(Duration, Counts)>,
        key: Option<&Key>,
        meter: &Meter,
    ) {
        let executor = meter.name();
        let key = key.map(tracing::field::display);
        match state {
            BreakerState::Open => {
                let (pause, Counts { calls, failures, .. }) = opening.unwrap_or_default();
                emit!(
                    warn,
                    executor,
                    key,
                    ?state,
                    failures,
                    calls,
                    ?pause,
                    "the circuit breaker opened"
                );
            }
            BreakerState::HalfOpen => {
                emit!(info, executor, key, ?state, "the circuit breaker probes")
            }
            BreakerState::Closed => {
                emit!(info, executor, key, ?state, "the circuit breaker closed")
            }
        }
        self.report(meter);
    }

    /// Forces a state on one key or on all, or resets them if `forced` is `None`.
    ///
    /// The gauge follows at the next call. The handle that is used here may have no name, so its
    /// meter would report to the wrong series.
    pub(super) fn force(&self, key: Option<&Key>, forced: Option<Forced>) {
        self.locked(|BreakerTable { rules, circuits, open, .. }| match key {
            Some(key) => circuits.with_any(Some(key), |circuit| {
                *open -= usize::from(is_open(circuit));
                circuit.force(forced);
                *open += usize::from(is_open(circuit));
            }),
            None => {
                rules.forced = forced;
                circuits.for_each(|_, circuit| circuit.force(None));
                *open = 0;
            }
        });
        let key = key.map(tracing::field::display);
        match forced.map(BreakerState::from) {
            Some(state) => emit!(warn, key, ?state, "the circuit breaker's state was forced"),
            None => emit!(info, key, "the circuit breaker was reset"),
        }
    }

    pub(super) fn report(&self, meter: &Meter) {
        meter.set(Metric::BreakerOpen, || {
            let state = self.state.lock();
            state.open + usize::from(state.rules.forced == Some(Forced::Open))
        });
    }
}

impl Inspect for Circuits {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let mut state = self.state.lock();
        let now = Moment::now();
        layer.is_at_max_keys = state.circuits.is_full(now);
        for (key, circuit) in state.circuits.iter() {
            let running = circuit.calls();
            let breaker = Some(circuit.state(&state.rules, now));
            match key {
                None => layer.breaker = breaker,
                Some(_) if running == 0 && breaker == Some(BreakerState::Closed) => {}
                Some(key) => {
                    layer.add_key(KeySnapshot { key: key.clone(), running, queued: 0, breaker })
                }
            }
        }
    }
}
