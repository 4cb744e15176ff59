//! Groups the entries of a wait queue by key, and decides which key is served next.
//!
//! Invariants:
//! 1. A key has a group only while it has an entry that waits, or a slot.
//! 2. `eligible` holds the current rank of exactly those groups that have a waiting entry and are
//!    under their limit. So a group's rank is removed before the group changes, and inserted again
//!    afterwards.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    hash::BuildHasher,
};

use hashbrown::HashTable;

use super::list::{List, PriorityLists};
use crate::{
    Key,
    util::{Slab, shrink_map, smaller_capacity},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupId(u32);

impl GroupId {
    /// The id of the group of entries that have no key, which the wait queue keeps itself.
    pub(super) const NONE: Self = Self(u32::MAX);
}

/// The entries of one key.
#[derive(Default)]
pub(super) struct Group {
    pub(super) waiting: PriorityLists,
    pub(super) running: usize,
    /// The queue's logical time when the group last took or released a slot, or else was created.
    ///
    /// A key that was forgotten and returns therefore goes to the back, and cannot starve one that
    /// has waited all along.
    pub(super) last_served: u64,
}

/// The order in which groups are served, smallest first: by highest priority, then fewest running,
/// then served longest ago. The id makes each rank unique.
pub(super) type Rank = (Reverse<i32>, usize, u64, GroupId);

/// A group that has a key.
struct KeyedGroup {
    key: Key,
    hash: u64,
    /// The key's own limit, or else the common one.
    limit: usize,
    group: Group,
}

/// The groups of all the keys in one wait queue.
pub(super) struct Groups {
    limit: usize,
    /// The limits that override the common one. They are kept even for a key that has no entries.
    own_limits: HashMap<Key, usize>,
    /// The id of each group, by the hash of its key. That is made with the hasher of `own_limits`.
    ids: HashTable<GroupId>,
    groups: Slab<KeyedGroup>,
    /// The groups that could use a free slot. See invariant 2.
    eligible: BTreeSet<Rank>,
    /// The number of running entries in all groups together.
    pub(super) running: usize,
}

impl Group {
    pub(super) fn waiting_count(&self) -> usize {
        self.waiting.at_least(i32::MIN).map(List::len).sum()
    }
}

impl KeyedGroup {
    /// Returns the group's rank, or `None` if it could not use a free slot.
    fn rank(&self, id: GroupId) -> Option<Rank> {
        let Self { group, limit, .. } = self;
        let (priority, _) = group.waiting.highest().filter(|_| group.running < *limit)?;
        Some((Reverse(priority), group.running, group.last_served, id))
    }
}

impl Groups {
    pub(super) fn new() -> Self {
        Self {
            limit: usize::MAX,
            own_limits: HashMap::new(),
            ids: HashTable::new(),
            groups: Slab::default(),
            eligible: BTreeSet::new(),
            running: 0,
        }
    }

    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
        for id in Vec::from_iter(self.ids.iter().copied()) {
            self.update_limit(id);
        }
    }

    /// Gives `key` its own limit. `None` returns it to the common limit.
    pub(super) fn set_limit_of(&mut self, key: &Key, limit: Option<usize>) {
        match limit {
            Some(limit) => self.own_limits.insert(key.clone(), limit),
            None => self.own_limits.remove(key),
        };
        shrink_map(&mut self.own_limits);
        if let Some(id) = self.id_of(key, self.hash(key)) {
            self.update_limit(id);
        }
    }

    fn hash(&self, key: &Key) -> u64 {
        self.own_limits.hasher().hash_one(key)
    }

    fn id_of(&self, key: &Key, hash: u64) -> Option<GroupId> {
        self.ids.find(hash, |id| self.groups[id.0 as usize].key == *key).copied()
    }

    fn limit_of(&self, key: &Key) -> usize {
        self.own_limits.get(key).copied().unwrap_or(self.limit)
    }

    fn update_limit(&mut self, id: GroupId) {
        let limit = self.limit_of(&self.groups[id.0 as usize].key);
        let keyed = &mut self.groups[id.0 as usize];
        if let Some(rank) = keyed.rank(id) {
            self.eligible.remove(&rank);
        }
        keyed.limit = limit;
        self.eligible.extend(keyed.rank(id));
    }

    pub(super) fn find(&self, key: &Key) -> Option<&Group> {
        self.id_of(key, self.hash(key)).map(|id| self.get(id))
    }

    pub(super) fn has_room_for(&self, key: &Key) -> bool {
        self.find(key).map_or(0, |group| group.running) < self.limit_of(key)
    }

    /// Returns the group of `key`, which is created if necessary. The caller must then add an entry
    /// or a slot to it (invariant 1).
    pub(super) fn find_or_add(&mut self, key: &Key, now: u64) -> GroupId {
        let hash = self.hash(key);
        self.id_of(key, hash).unwrap_or_else(|| self.add(key, hash, now))
    }

    /// As [`find_or_add`](Self::find_or_add), but only if the key is under its limit.
    pub(super) fn find_or_add_with_room(&mut self, key: &Key, now: u64) -> Option<GroupId> {
        let hash = self.hash(key);
        let Some(id) = self.id_of(key, hash) else {
            return (self.limit_of(key) > 0).then(|| self.add(key, hash, now));
        };
        let KeyedGroup { group, limit, .. } = &self.groups[id.0 as usize];
        (group.running < *limit).then_some(id)
    }

    fn add(&mut self, key: &Key, hash: u64, now: u64) -> GroupId {
        let group = Group { last_served: now, ..Group::default() };
        let keyed = KeyedGroup { key: key.clone(), hash, limit: self.limit_of(key), group };
        let id = GroupId(self.groups.insert(keyed) as u32);
        self.ids.insert_unique(hash, id, |id| self.groups[id.0 as usize].hash);
        id
    }

    pub(super) fn get(&self, id: GroupId) -> &Group {
        &self.groups[id.0 as usize].group
    }

    pub(super) fn best_rank(&self) -> Option<Rank> {
        self.eligible.first().copied()
    }

    /// Changes a group and ranks it again, or forgets it if it has no entry left.
    #[inline(never)]
    pub(super) fn change(&mut self, id: GroupId, change: impl FnOnce(&mut Group)) {
        let keyed = &mut self.groups[id.0 as usize];
        if let Some(rank) = keyed.rank(id) {
            self.eligible.remove(&rank);
        }
        self.running -= keyed.group.running;
        change(&mut keyed.group);
        self.running += keyed.group.running;
        self.eligible.extend(keyed.rank(id));
        if keyed.group.running == 0 && keyed.group.waiting.highest().is_none() {
            self.forget(id);
        }
    }

    fn forget(&mut self, id: GroupId) {
        let hash = self.groups.remove(id.0 as usize).hash;
        self.ids.find_entry(hash, |known| *known == id).expect("a group has its id").remove();
        if let Some(capacity) = smaller_capacity(self.ids.len(), self.ids.capacity()) {
            self.ids.shrink_to(capacity, |id| self.groups[id.0 as usize].hash);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Key, &Group)> {
        self.groups.iter().map(|(_, keyed)| (&keyed.key, &keyed.group))
    }
}
