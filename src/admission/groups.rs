//! The entries of a line by key, and which key is next.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
};

use super::list::Lists;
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

pub(super) struct Groups {
    limit: usize,
    ids: HashMap<Key, GroupId>,
    groups: Slab<(Key, Group)>,
    /// The groups that have a waiting entry and are under the limit.
    eligible: BTreeSet<Rank>,
    /// In all groups together.
    pub(super) running: usize,
}

impl Group {
    fn rank(&self, id: GroupId, limit: usize) -> Option<Rank> {
        let (priority, _) = self.waiting.top().filter(|_| self.running < limit)?;
        Some((Reverse(priority), self.running, self.served, id))
    }
}

impl Groups {
    pub(super) fn new() -> Self {
        Self {
            limit: usize::MAX,
            ids: HashMap::new(),
            groups: Slab::default(),
            eligible: BTreeSet::new(),
            running: 0,
        }
    }

    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
        let rank = |(id, (_, group)): (usize, &(Key, Group))| group.rank(GroupId(id as u32), limit);
        self.eligible = self.groups.iter().filter_map(rank).collect();
    }

    pub(super) fn has_room_for(&self, key: &Key) -> bool {
        self.ids.get(key).is_none_or(|id| self.get(*id).running < self.limit)
    }

    /// The caller must go on to add an entry to it.
    pub(super) fn find_or_add(&mut self, key: Key, now: u64) -> GroupId {
        *self.ids.entry(key).or_insert_with_key(|key| {
            GroupId(
                self.groups.insert((key.clone(), Group { served: now, ..Group::default() })) as u32
            )
        })
    }

    pub(super) fn get(&self, id: GroupId) -> &Group {
        &self.groups[id.0 as usize].1
    }

    pub(super) fn next(&self) -> Option<Rank> {
        self.eligible.first().copied()
    }

    /// Ranks the group again afterwards, or forgets it if it has no entry left.
    #[inline(never)]
    pub(super) fn change(&mut self, id: GroupId, change: impl FnOnce(&mut Group)) {
        let (key, group) = &mut self.groups[id.0 as usize];
        group.rank(id, self.limit).inspect(|rank| _ = self.eligible.remove(rank));
        self.running -= group.running;
        change(group);
        self.running += group.running;
        self.eligible.extend(group.rank(id, self.limit));
        if group.running == 0 && group.waiting.top().is_none() {
            self.ids.remove(key);
            self.groups.remove(id.0 as usize);
            shrink_map(&mut self.ids);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(Key, Group)> {
        self.groups.iter().map(|(_, group)| group)
    }
}
