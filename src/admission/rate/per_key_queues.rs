//! The calls that wait in one layer: how many there are and, under several limits, their order.
//!
//! Under a single limit, calls wait directly in the queue of a bucket, and are only counted here.
//!
//! Under several, they wait here in a queue for each key, and only the first call of each key also
//! waits in the queue of a limit. So a key that has no tokens holds up no other key, and a limit
//! that has tokens stays free for the other layers that use it.
//!
//! Invariants:
//! 1. `total` counts every waiting call of the layer, wherever it waits.
//! 2. A key has an entry in `queues` only while one of its calls waits.

use std::{collections::HashMap, task::Waker, time::Duration};

use super::{
    load::Load,
    queue::{Place, TokenQueue, WakeList},
};
use crate::{
    Key,
    admission::{WaitingPerKey, has_room},
    time::Moment,
    util::shrink_map,
};

#[derive(Default)]
pub(super) struct PerKeyQueues {
    pub(super) total: usize,
    /// The waiting calls of each key, counted only while there is a limit on them.
    pub(super) per_key: WaitingPerKey,
    queues: HashMap<Option<Key>, KeyQueue>,
}

struct KeyQueue {
    queue: TokenQueue,
    /// When the first call is next expected to check its limits. The calls behind it treat this as
    /// the time at which its tokens are due, and pass over it if it does not come.
    next_check: Moment,
}

impl PerKeyQueues {
    /// Returns whether one more call may wait, under `queue_limit` and under the limit for each
    /// key.
    pub(super) fn has_room(&self, queue_limit: Option<usize>, key: Option<&Key>) -> bool {
        has_room(self.total, queue_limit) && key.is_none_or(|key| self.per_key.has_room_for(key))
    }

    pub(super) fn count_in(&mut self, key: Option<&Key>) {
        self.total += 1;
        if let Some(key) = key {
            self.per_key.add(key);
        }
    }

    pub(super) fn count_out(&mut self, key: Option<&Key>) {
        self.total -= 1;
        if let Some(key) = key {
            self.per_key.remove(key);
        }
    }

    pub(super) fn queues(&self) -> impl Iterator<Item = (Option<&Key>, &TokenQueue)> {
        self.queues.iter().map(|(key, KeyQueue { queue, .. })| (key.as_ref(), queue))
    }

    /// Returns the load ahead of the call at `place`, or ahead of a new call of this `priority`.
    pub(super) fn ahead(
        &mut self,
        key: &Option<Key>,
        place: Option<&Place>,
        priority: i32,
    ) -> Load {
        self.queues
            .get_mut(key)
            .map_or(Load::NONE, |KeyQueue { queue, .. }| queue.ahead(place, priority))
    }

    pub(super) fn join(
        &mut self,
        key: Option<Key>,
        priority: i32,
        cost: u32,
        now: Moment,
    ) -> Place {
        let new_queue = || KeyQueue { queue: TokenQueue::default(), next_check: now };
        self.queues.entry(key).or_insert_with(new_queue).queue.join(priority, cost, now)
    }

    pub(super) fn leave(
        &mut self,
        key: &Option<Key>,
        place: &Place,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        let KeyQueue { queue, next_check } = self.queue_of(key);
        if queue.is_first(place) {
            // The next call is woken below, and is expected to check at once.
            *next_check = now;
        }
        queue.leave(place, wake_list);
        if queue.is_empty() {
            self.queues.remove(key);
            shrink_map(&mut self.queues);
        }
    }

    /// Records when the first call of `key` will next check its limits.
    pub(super) fn set_next_check(&mut self, key: &Option<Key>, at: Moment) {
        self.queue_of(key).next_check = at;
    }

    /// Handles a poll of the call at `place`. Returns `None` if it is the first of its key, and
    /// otherwise when it should check again.
    ///
    /// `time_for` returns how long the limits take to serve a load.
    pub(super) fn step(
        &mut self,
        key: &Option<Key>,
        place: &mut Place,
        time_for: impl FnOnce(Load) -> Duration,
        now: Moment,
        waker: &mut Option<Waker>,
        wake_list: &mut WakeList,
    ) -> Option<Moment> {
        let KeyQueue { queue, next_check } = self.queue_of(key);
        queue.register(place, now, waker);
        if queue.is_first(place) {
            return None;
        }
        let not_before =
            queue.wait_for_first(place, *next_check, Duration::ZERO, now, wake_list)?;
        Some(not_before.max(*next_check + time_for(queue.ahead(Some(place), 0))))
    }

    fn queue_of(&mut self, key: &Option<Key>) -> &mut KeyQueue {
        self.queues.get_mut(key).expect("a place is in a queue")
    }
}
