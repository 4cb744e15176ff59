//! Counts and limits the waiting calls of each key, for a queue that is not grouped by key.

use std::collections::HashMap;

use super::has_room;
use crate::{Key, util::shrink_map};

#[derive(Default)]
pub(crate) struct WaitingPerKey {
    /// The most calls of one key that may wait, or `None` for unlimited.
    pub(crate) limit: Option<usize>,
    /// A key is present only while its count is above 0.
    counts: HashMap<Key, usize>,
}

impl WaitingPerKey {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit: Some(limit), counts: HashMap::new() }
    }

    pub(crate) fn has_room_for(&self, key: &Key) -> bool {
        has_room(self.counts.get(key).copied().unwrap_or(0), self.limit)
    }

    pub(crate) fn add(&mut self, key: &Key) {
        *self.counts.entry(key.clone()).or_default() += 1;
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        let count = self.counts.get_mut(key).expect("it was added");
        *count -= 1;
        if *count == 0 {
            self.counts.remove(key);
            shrink_map(&mut self.counts);
        }
    }
}
