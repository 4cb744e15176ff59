//! The calls that wait in one layer: how many, and under several limits in what order.
//!
//! There, only the first call of each key stands in the line of a limit. So a key that has no
//! tokens holds up no other, and a limit that has some is free for its other users.

use std::{collections::HashMap, task::Waker, time::Duration};

use super::{
    load::Load,
    queue::{Place, Queue, Woken},
};
use crate::{
    Key,
    admission::{WaitingPerKey, has_room},
    time::Moment,
    util::shrink_map,
};

#[derive(Default)]
pub(super) struct Lobby {
    pub(super) total: usize,
    pub(super) per_key: WaitingPerKey,
    /// Only of keys that wait. Each with the time at which its first call looks again.
    lines: HashMap<Option<Key>, (Queue, Moment)>,
}

impl Lobby {
    pub(super) fn has_room(&self, queue_limit: Option<usize>, key: Option<&Key>) -> bool {
        has_room(self.total, queue_limit) && key.is_none_or(|key| self.per_key.has_room_for(key))
    }

    pub(super) fn count_in(&mut self, key: Option<&Key>) {
        self.total += 1;
        key.inspect(|key| self.per_key.add(key));
    }

    pub(super) fn count_out(&mut self, key: Option<&Key>) {
        self.total -= 1;
        key.inspect(|key| self.per_key.remove(key));
    }

    pub(super) fn queues(&self) -> impl Iterator<Item = (Option<&Key>, &Queue)> {
        self.lines.iter().map(|(key, (queue, _))| (key.as_ref(), queue))
    }

    /// What is ahead of a call that has this `place`, or else of a new one.
    pub(super) fn ahead(
        &mut self,
        key: &Option<Key>,
        place: Option<&Place>,
        priority: i32,
    ) -> Load {
        self.lines.get_mut(key).map_or(Load::NONE, |(queue, _)| queue.ahead(place, priority))
    }

    pub(super) fn join(
        &mut self,
        key: Option<Key>,
        priority: i32,
        cost: u32,
        now: Moment,
    ) -> Place {
        self.lines.entry(key).or_insert_with(|| (Queue::default(), now)).0.join(priority, cost, now)
    }

    pub(super) fn leave(
        &mut self,
        key: &Option<Key>,
        place: &Place,
        now: Moment,
        woken: &mut Woken,
    ) {
        let (queue, looks_at) = self.line(key);
        if queue.is_first(place) {
            *looks_at = now;
        }
        queue.leave(place, woken);
        if queue.is_empty() {
            self.lines.remove(key);
            shrink_map(&mut self.lines);
        }
    }

    /// For the first call of a key.
    pub(super) fn note_next_look(&mut self, key: &Option<Key>, at: Moment) {
        self.line(key).1 = at;
    }

    /// For a call that is polled. `None` if it is the first, and else when to look again. `pace`
    /// says how long the calls ahead of it will take.
    pub(super) fn step(
        &mut self,
        key: &Option<Key>,
        place: &mut Place,
        pace: impl FnOnce(Load) -> Duration,
        now: Moment,
        waker: &mut Option<Waker>,
        woken: &mut Woken,
    ) -> Option<Moment> {
        let (queue, looks_at) = self.line(key);
        queue.attend(place, now, waker);
        if queue.is_first(place) {
            return None;
        }
        let not_before = queue.wait_for_first(place, *looks_at, Duration::ZERO, now, woken)?;
        Some(not_before.max(*looks_at + pace(queue.ahead(Some(place), 0))))
    }

    fn line(&mut self, key: &Option<Key>) -> &mut (Queue, Moment) {
        self.lines.get_mut(key).expect("a place is in a queue")
    }
}
