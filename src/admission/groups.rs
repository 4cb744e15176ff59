//! The entries of a line by key, and which key is next.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
};

use super::list::{List, Lists};
use crate::{
    Key,
    util::{Slab, shrink_map},
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupId(u32);

impl GroupId {
    /// That of the entries with no key.
    pub(super) const NONE: Self = Self(u32::MAX);
}

/// The entries of one key.
#[derive(Default)]
pub(super) struct Group {
    pub(super) waiting: Lists,
    pub(super) running: usize,
    /// When it last had a slot, or else came. A key that was forgotten and comes again therefore
    /// goes to the back, and cannot starve one that has waited all along.
    pub(super) served: u64,
}

/// The least goes first: the highest priority, the fewest running, the one served longest ago.
pub(super) type Rank = (Reverse<i32>, usize, u64, GroupId);

/// A group that has a key.
struct Keyed {
    key: Key,
    /// Its own, or else the common one.
    limit: usize,
    group: Group,
}

pub(super) struct Groups {
    limit: usize,
    /// Kept whether or not the key has entries.
    own_limits: HashMap<Key, usize>,
    ids: HashMap<Key, GroupId>,
    groups: Slab<Keyed>,
    /// The groups that have a waiting entry and are under their limit.
    eligible: BTreeSet<Rank>,
    /// In all groups together.
    pub(super) running: usize,
}

impl Group {
    pub(super) fn waiting_count(&self) -> usize {
        self.waiting.from(i32::MIN).map(List::len).sum()
    }
}

impl Keyed {
    fn rank(&self, id: GroupId) -> Option<Rank> {
        let Self { group, limit, .. } = self;
        let (priority, _) = group.waiting.top().filter(|_| group.running < *limit)?;
        Some((Reverse(priority), group.running, group.served, id))
    }
}

impl Groups {
    pub(super) fn new() -> Self {
        Self {
            limit: usize::MAX,
            own_limits: HashMap::new(),
            ids: HashMap::new(),
            groups: Slab::default(),
            eligible: BTreeSet::new(),
            running: 0,
        }
    }

    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
        for id in Vec::from_iter(self.ids.values().copied()) {
            self.renew_limit(id);
        }
    }

    /// `None` returns the key to the common limit.
    pub(super) fn set_limit_of(&mut self, key: &Key, limit: Option<usize>) {
        match limit {
            Some(limit) => self.own_limits.insert(key.clone(), limit),
            None => self.own_limits.remove(key),
        };
        shrink_map(&mut self.own_limits);
        if let Some(id) = self.ids.get(key) {
            self.renew_limit(*id);
        }
    }

    fn limit_of(&self, key: &Key) -> usize {
        self.own_limits.get(key).copied().unwrap_or(self.limit)
    }

    fn renew_limit(&mut self, id: GroupId) {
        let limit = self.limit_of(&self.groups[id.0 as usize].key);
        let keyed = &mut self.groups[id.0 as usize];
        keyed.rank(id).inspect(|rank| _ = self.eligible.remove(rank));
        keyed.limit = limit;
        self.eligible.extend(keyed.rank(id));
    }

    pub(super) fn find(&self, key: &Key) -> Option<&Group> {
        self.ids.get(key).map(|id| self.get(*id))
    }

    pub(super) fn has_room_for(&self, key: &Key) -> bool {
        self.find(key).map_or(0, |group| group.running) < self.limit_of(key)
    }

    /// The caller must go on to add an entry to it.
    pub(super) fn find_or_add(&mut self, key: Key, now: u64) -> GroupId {
        *self.ids.entry(key).or_insert_with_key(|key| {
            let limit = self.own_limits.get(key).copied().unwrap_or(self.limit);
            let group = Group { served: now, ..Group::default() };
            GroupId(self.groups.insert(Keyed { key: key.clone(), limit, group }) as u32)
        })
    }

    pub(super) fn get(&self, id: GroupId) -> &Group {
        &self.groups[id.0 as usize].group
    }

    pub(super) fn next(&self) -> Option<Rank> {
        self.eligible.first().copied()
    }

    /// Ranks the group again afterwards, or forgets it if it has no entry left.
    #[inline(never)]
    pub(super) fn change(&mut self, id: GroupId, change: impl FnOnce(&mut Group)) {
        let keyed = &mut self.groups[id.0 as usize];
        keyed.rank(id).inspect(|rank| _ = self.eligible.remove(rank));
        self.running -= keyed.group.running;
        change(&mut keyed.group);
        self.running += keyed.group.running;
        self.eligible.extend(keyed.rank(id));
        if keyed.group.running == 0 && keyed.group.waiting.top().is_none() {
            self.ids.remove(&keyed.key);
            self.groups.remove(id.0 as usize);
            shrink_map(&mut self.ids);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Key, &Group)> {
        self.groups.iter().map(|(_, keyed)| (&keyed.key, &keyed.group))
    }
}
