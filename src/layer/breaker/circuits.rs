//! The circuits that a breaker's clones share, and a call's way through one.

use std::{sync::Arc, time::Duration};

use super::{
    BreakerState,
    circuit::{Admission, Circuit, Rules},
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
    /// The epoch of the only circuit while that is closed, so that a call comes in without a lock.
    closed_epoch: AtomicU64,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) rules: Rules,
    pub(super) is_per_key: bool,
    pub(super) circuits: PerKey<Circuit>,
    /// How many are not closed.
    pub(super) open: usize,
}

/// What a call tells its circuit at its end.
pub(super) struct Ticket {
    key: Option<Box<Key>>,
    admission: Admission,
}

impl Circuits {
    pub(super) fn new() -> Arc<Self> {
        let rules = Rules {
            failure_ratio: 0.5,
            min_calls: 20,
            window: Duration::from_secs(10),
            consecutive: None,
            pause: Duration::from_secs(5),
            max_pause: Duration::from_secs(60),
        };
        let state =
            Mutex::new(State { rules, is_per_key: false, circuits: PerKey::new(), open: 0 });
        Arc::new(Self { closed_epoch: AtomicU64::new(0), state })
    }

    #[inline]
    pub(super) fn locked<T>(&self, f: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let output = f(&mut state);
        let is_plain = !state.is_per_key && state.open == 0;
        let epoch = if is_plain { state.circuits.without_key().epoch } else { NEEDS_LOCK };
        self.closed_epoch.store(epoch, Ordering::Release);
        output
    }

    #[inline]
    pub(super) fn admit(&self, meter: &Meter) -> Result<Ticket, Refusal> {
        let epoch = self.closed_epoch.load(Ordering::Acquire);
        if epoch != NEEDS_LOCK {
            return Ok(Ticket { key: None, admission: Admission { epoch, probe_began: None } });
        }
        let key = options::key().filter(|_| self.state.lock().is_per_key);
        let admission = self.change(key.as_ref(), meter, |circuit, _, now| {
            circuit.admit(now).inspect(|_| circuit.calls += usize::from(key.is_some()))
        })?;
        Ok(Ticket { admission: admission.ok_or(Refusal::CircuitOpen)?, key: key.map(Box::new) })
    }

    #[inline]
    pub(super) fn finish(
        &self,
        Ticket { key, admission }: Ticket,
        health: Option<Health>,
        meter: &Meter,
    ) {
        // Its key is in the table, so this cannot be refused.
        let _ = self.change(key.as_deref(), meter, |circuit, rules, now| {
            circuit.calls -= usize::from(key.is_some());
            circuit.record(admission, health, rules, now);
        });
    }

    /// Runs `f` on the key's circuit, and tells of a change of state after the lock.
    #[inline]
    fn change<T>(
        &self,
        key: Option<&Key>,
        meter: &Meter,
        f: impl FnOnce(&mut Circuit, &Rules, Moment) -> T,
    ) -> Result<T, Refusal> {
        let now = Moment::now();
        let (output, changed_to) = self.locked(|State { rules, circuits, open, .. }| {
            circuits.with(key, now, |circuit| {
                let before = circuit.last_state();
                let output = f(circuit, rules, now);
                let after = circuit.last_state();
                *open = *open + usize::from(before == BreakerState::Closed)
                    - usize::from(after == BreakerState::Closed);
                (output, (after != before).then_some(after))
            })
        })?;
        if let Some(state) = changed_to {
            self.announce(state, key, meter);
        }
        Ok(output)
    }

    #[cold]
    fn announce(&self, state: BreakerState, key: Option<&Key>, meter: &Meter) {
        let (executor, key) = (meter.name(), key.map(tracing::field::display));
        match state {
            BreakerState::Open => emit!(warn, executor, key, ?state, "the circuit breaker opened"),
            BreakerState::HalfOpen => {
                emit!(info, executor, key, ?state, "the circuit breaker probes")
            }
            BreakerState::Closed => {
                emit!(info, executor, key, ?state, "the circuit breaker closed")
            }
        }
        self.report(meter);
    }

    pub(super) fn report(&self, meter: &Meter) {
        meter.set(Metric::BreakerOpen, || self.state.lock().open);
    }
}

impl Inspect for Circuits {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        let (mut state, now) = (self.state.lock(), Moment::now());
        layer.refuses_new_keys = state.circuits.is_full(now);
        for (key, circuit) in state.circuits.iter() {
            let (running, breaker) = (circuit.calls, Some(circuit.state(now)));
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
