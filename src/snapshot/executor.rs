//! An executor's layers at one moment.

use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use super::{
    keep_best,
    table::{self, or_blank, shortened},
};
use crate::{Key, time::Moment};

const MOST_KEYS: usize = 5;

/// What [`Executor::snapshot`](crate::Executor::snapshot) gives. The layers are read one after
/// another, so under traffic their counts need not add up.
#[derive(Clone, Debug)]
pub struct ExecutorSnapshot {
    pub(crate) name: Arc<str>,
    pub(crate) unfinished: usize,
    pub(crate) layers: Vec<LayerSnapshot>,
}

impl ExecutorSnapshot {
    /// How much a shutdown would wait for: calls, and what they left behind on threads.
    pub fn unfinished(&self) -> usize {
        self.unfinished
    }

    /// The layers that `with_*` methods added, outermost first, and then the base.
    pub fn layers(&self) -> &[LayerSnapshot] {
        &self.layers
    }
}

/// The shared state of a layer that has any.
pub(crate) trait Inspect: Send + Sync {
    fn inspect(&self, layer: &mut LayerSnapshot);
}

/// Whether a [`BreakerLayer`](crate::layer::BreakerLayer) lets calls through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BreakerState {
    /// All calls go through.
    Closed,
    /// None does.
    Open,
    /// One at a time does, as a probe.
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
    oldest: Option<(Duration, Option<Key>)>,
    keys: Vec<KeySnapshot>,
}

impl LayerSnapshot {
    pub(crate) fn of(kind: &'static str, name: Arc<str>, state: Option<&dyn Inspect>) -> Self {
        let (limit, running, queued, breaker, is_at_max_keys, oldest, keys) = Default::default();
        let mut layer =
            Self { kind, name, limit, running, queued, breaker, is_at_max_keys, oldest, keys };
        state.inspect(|state| state.inspect(&mut layer));
        layer
    }

    pub(crate) fn add_waiter(&mut self, since: Moment, now: Moment, key: Option<&Key>) {
        if self.oldest_wait().is_none_or(|oldest| now.since(since) > oldest) {
            self.oldest = Some((now.since(since), key.cloned()));
        }
    }

    pub(crate) fn add_key(&mut self, key: KeySnapshot) {
        keep_best(&mut self.keys, MOST_KEYS, key, |key| {
            let is_open = key.breaker.is_some_and(|state| state != BreakerState::Closed);
            Reverse((is_open, key.running + key.queued))
        });
    }

    /// Its `type` label in metrics, such as `throttle`.
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// The name given with its `named`, or else the executor's.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many calls may run at once, if it limits that.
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

    /// How long the oldest of those has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.oldest.as_ref().map(|(wait, _)| *wait)
    }

    /// A breaker's state. With `per_key`, that of the calls with no key.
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
