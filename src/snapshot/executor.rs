//! An executor's layers at one moment.

use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use super::{
    keep_best,
    table::{self, or_blank, shortened},
};
use crate::{Key, time::Moment};

const MAX_KEYS_SHOWN: usize = 5;

/// The state of an executor's layers, from [`Executor::snapshot`](crate::Executor::snapshot).
///
/// The layers are read one after another, so under traffic their counts need not add up.
#[derive(Clone, Debug)]
pub struct ExecutorSnapshot {
    pub(crate) name: Arc<str>,
    pub(crate) unfinished: usize,
    pub(crate) layers: Vec<LayerSnapshot>,
}

impl ExecutorSnapshot {
    /// The amount of work that a shutdown would wait for: calls, and what they left running on
    /// threads.
    pub fn unfinished(&self) -> usize {
        self.unfinished
    }

    /// The layers that `with_*` methods added, outermost first, and then the base.
    pub fn layers(&self) -> &[LayerSnapshot] {
        &self.layers
    }
}

/// Implemented by a layer's shared state, to fill in the layer's snapshot.
pub(crate) trait Inspect: Send + Sync {
    fn inspect(&self, layer: &mut LayerSnapshot);
}

/// Whether a [`BreakerLayer`](crate::layer::BreakerLayer) lets calls through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BreakerState {
    /// All calls go through.
    Closed,
    /// No call goes through.
    Open,
    /// One call at a time goes through, as a probe.
    HalfOpen,
}

/// One layer or base. A call that only passes through a layer, as through a timeout, is not
/// counted there.
///
/// With `per_key`, its table also has the five keys with the most calls. A breaker shows first those
/// that are not closed. A layer whose table of keys is full says `at max_keys`.
#[derive(Clone, Debug)]
pub struct LayerSnapshot {
    kind: &'static str,
    name: Arc<str>,
    pub(crate) limit: Option<usize>,
    pub(crate) running: Option<usize>,
    pub(crate) queued: Option<usize>,
    pub(crate) breaker: Option<BreakerState>,
    pub(crate) is_at_max_keys: bool,
    /// The longest wait so far, and the key of that call.
    oldest: Option<(Duration, Option<Key>)>,
    keys: Vec<KeySnapshot>,
}

impl LayerSnapshot {
    pub(crate) fn of(kind: &'static str, name: Arc<str>, state: Option<&dyn Inspect>) -> Self {
        let mut layer = Self {
            kind,
            name,
            limit: None,
            running: None,
            queued: None,
            breaker: None,
            is_at_max_keys: false,
            oldest: None,
            keys: Vec::new(),
        };
        if let Some(state) = state {
            state.inspect(&mut layer);
        }
        layer
    }

    /// Takes into account a call that has waited from `since`, in case it is the oldest.
    pub(crate) fn add_waiter(&mut self, since: Moment, now: Moment, key: Option<&Key>) {
        if self.oldest_wait().is_none_or(|oldest| now.since(since) > oldest) {
            self.oldest = Some((now.since(since), key.cloned()));
        }
    }

    /// Adds in the snapshot of a layer that serves only `key`.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn add_part(&mut self, key: &Key, part: &Self) {
        let add = |sum: Option<usize>, count: Option<usize>| Some(sum.unwrap_or(0) + count?);
        self.running = add(self.running, part.running);
        self.queued = add(self.queued, part.queued);
        if let Some(wait) = part.oldest_wait().filter(|wait| Some(*wait) > self.oldest_wait()) {
            self.oldest = Some((wait, Some(key.clone())));
        }
        let (running, queued) = (part.running.unwrap_or(0), part.queued.unwrap_or(0));
        if running + queued > 0 {
            self.add_key(KeySnapshot { key: key.clone(), running, queued, breaker: None });
        }
    }

    /// Adds a key, if it is among the few that are most worth showing.
    pub(crate) fn add_key(&mut self, key: KeySnapshot) {
        keep_best(&mut self.keys, MAX_KEYS_SHOWN, key, |key| {
            let is_open = key.breaker.is_some_and(|state| state != BreakerState::Closed);
            Reverse((is_open, key.running + key.queued))
        });
    }

    /// The layer's `type` label in metrics, such as `throttle`.
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// The name that the layer was given with `named`, or else the executor's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many calls may run at once, if the layer limits that.
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// How many calls hold a slot or a thread.
    pub fn running(&self) -> Option<usize> {
        self.running
    }

    /// How many calls wait for a slot, a thread, a token, their next attempt or a remote task.
    pub fn queued(&self) -> Option<usize> {
        self.queued
    }

    /// How long the oldest [queued](Self::queued) call has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.oldest.as_ref().map(|(wait, _)| *wait)
    }

    /// The state of a circuit breaker. With `per_key`, this is the state for calls that have no
    /// key.
    pub fn breaker_state(&self) -> Option<BreakerState> {
        self.breaker
    }
}

/// One key in one layer.
#[derive(Clone, Debug)]
pub(crate) struct KeySnapshot {
    pub(crate) key: Key,
    pub(crate) running: usize,
    pub(crate) queued: usize,
    pub(crate) breaker: Option<BreakerState>,
}

impl fmt::Display for ExecutorSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "executor {}: {} unfinished", shortened(&self.name), self.unfinished)?;
        write_table(f, &self.layers, &self.name)
    }
}

impl fmt::Display for LayerSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "layer {}", shortened(&self.name))?;
        write_table(f, std::slice::from_ref(self), &self.name)
    }
}

fn write_table(f: &mut fmt::Formatter<'_>, layers: &[LayerSnapshot], name: &str) -> fmt::Result {
    let rows = layers.iter().flat_map(|layer| {
        [layer_row(layer, name)].into_iter().chain(layer.keys.iter().map(|key| key_row(key, layer)))
    });
    table::write(f, ["layer", "limit", "running", "queued", "oldest waiter", "state"], rows)
}

fn layer_row(layer: &LayerSnapshot, executor: &str) -> [String; 6] {
    let own_name = (layer.name() != executor).then(|| format!(" {}", shortened(layer.name())));
    let oldest = layer.oldest.as_ref().map(|(wait, key)| match key {
        Some(key) => format!("{wait:.1?}, key {}", shortened(key)),
        None => format!("{wait:.1?}"),
    });
    let breaker = layer.breaker.map(|state| format!("{state:?}"));
    let full = layer.is_at_max_keys.then(|| "at max_keys".to_owned());
    [
        format!("{}{}", layer.kind, or_blank(own_name)),
        or_blank(layer.limit),
        or_blank(layer.running),
        or_blank(layer.queued),
        or_blank(oldest),
        Vec::from_iter(breaker.into_iter().chain(full)).join(", "),
    ]
}

fn key_row(key: &KeySnapshot, layer: &LayerSnapshot) -> [String; 6] {
    [
        format!("  key {}", shortened(&key.key)),
        String::new(),
        or_blank((layer.running.is_some() || key.running > 0).then_some(key.running)),
        or_blank(layer.queued.map(|_| key.queued)),
        String::new(),
        or_blank(key.breaker.map(|state| format!("{state:?}"))),
    ]
}
