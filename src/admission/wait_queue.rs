//! The wait queue that every limit and pool uses: who waits, who holds a slot, and who is next.
//!
//! It is plain data, which its owner keeps under a lock. An entry is added by `push`, gets a slot
//! from `start_next`, and stays until `remove`. A free slot goes to the highest priority, then to
//! the key that `groups.rs` ranks first, then to the oldest entry.
//!
//! Invariants:
//! 1. Every entry is in exactly one list: `running` if it holds a slot, and otherwise its group's
//!    list for its priority.
//! 2. An entry keeps its id until it is removed, also when it moves between lists.
//! 3. The queue never starts an entry by itself. After anything that may free a slot, the owner
//!    calls `start_next` until it returns `None`.

use std::cmp::Reverse;

use super::{
    groups::{Group, GroupId, Groups},
    has_room,
    list::{EntryId, List, Node, ids_from},
};
use crate::{
    Key,
    snapshot::{KeySnapshot, LayerSnapshot},
    time::Moment,
    util::Slab,
};

pub(crate) struct WaitQueue<T> {
    /// The number of slots, or `None` for unlimited. See invariant 3 before raising it.
    pub(crate) limit: Option<usize>,
    /// The number of slots that are held by calls without an entry, which never had to wait.
    pub(super) unlisted: usize,
    /// Whether the newest entry goes first within each priority and key, rather than the oldest.
    pub(super) newest_first: bool,
    nodes: Nodes<T>,
    running: List,
    without_key: Group,
    /// `None` while keys are ignored, and every entry is in `without_key`.
    by_key: Option<Box<Groups>>,
    /// A logical clock that ticks at each change, to tell which group was served longest ago.
    clock: u64,
}

type Nodes<T> = Slab<Node<QueueEntry<T>>>;

struct QueueEntry<T> {
    value: T,
    status: Status,
    group: GroupId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Waiting {
        priority: i32,
    },
    /// The entry holds a slot.
    Running,
}

impl<T> Default for WaitQueue<T> {
    fn default() -> Self {
        Self::new(None)
    }
}

impl<T> WaitQueue<T> {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        Self {
            limit,
            unlisted: 0,
            newest_first: false,
            nodes: Slab::default(),
            running: List::default(),
            without_key: Group::default(),
            by_key: None,
            clock: 0,
        }
    }

    /// Returns an unlimited queue with room for so many entries.
    pub(super) fn with_capacity(entries: usize) -> Self {
        Self { nodes: Slab::with_capacity(entries), ..Self::new(None) }
    }

    /// Limits the slots that one key may hold. See invariant 3.
    pub(crate) fn set_limit_per_key(&mut self, limit: usize) {
        self.tell_keys_apart().set_limit(limit);
    }

    /// Makes the queue group later entries by key. Each key is unlimited until it is given a limit.
    pub(super) fn tell_keys_apart(&mut self) -> &mut Groups {
        self.by_key.get_or_insert_with(|| Box::new(Groups::new()))
    }

    pub(super) fn waiting_count_of(&self, key: &Key) -> usize {
        self.by_key.as_ref().and_then(|groups| groups.find(key)).map_or(0, Group::waiting_count)
    }

    pub(crate) fn waiting_count(&self) -> usize {
        self.nodes.len() - self.running.len()
    }

    pub(crate) fn running_count(&self) -> usize {
        self.running.len() + self.unlisted
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns whether a new entry of this key would start at once. By invariant 3, it would
    /// overtake no entry that could start.
    pub(crate) fn has_slot_for(&self, key: Option<&Key>) -> bool {
        has_room(self.running_count(), self.limit)
            && key.is_none_or(|key| self.is_under_own_limit(key))
    }

    pub(super) fn is_under_own_limit(&self, key: &Key) -> bool {
        self.by_key.as_ref().is_none_or(|groups| groups.has_room_for(key))
    }

    /// Returns the waiting entries that have no key, by priority and then oldest first.
    pub(super) fn waiting_ids(&self) -> impl Iterator<Item = EntryId> {
        self.without_key.waiting.at_least(i32::MIN).flat_map(|list| list.ids(&self.nodes))
    }

    /// Returns the id that the next entry will get.
    pub(crate) fn next_id(&self) -> EntryId {
        let id = u32::try_from(self.nodes.next_index()).ok().map(EntryId);
        id.filter(|id| *id != EntryId::NONE).expect("a wait queue holds fewer than 2^32 entries")
    }

    /// Adds a waiting entry.
    pub(crate) fn push(&mut self, value: T, priority: i32, key: Option<Key>) -> EntryId {
        self.clock += 1;
        let group = match self.by_key.as_mut().zip(key) {
            Some((groups, key)) => groups.find_or_add(&key, self.clock),
            None => GroupId::NONE,
        };
        // The entries without a key go to the back when they begin to wait, as a new key does.
        if group == GroupId::NONE && self.without_key.waiting.highest().is_none() {
            self.without_key.last_served = self.clock;
        }
        let id = self.next_id();
        self.nodes.insert(Node::new(QueueEntry {
            value,
            status: Status::Waiting { priority },
            group,
        }));
        self.change(group, |group, nodes| {
            group.waiting.change(priority, |list| list.push(nodes, id))
        });
        id
    }

    /// Takes a slot that has no entry, if one is free for this key. Returns the group that it counts
    /// for. By invariant 3, it overtakes no entry that could start.
    pub(super) fn take_unlisted(&mut self, key: Option<&Key>) -> Option<GroupId> {
        if !self.has_slot_for(None) {
            return None;
        }
        let mut id = GroupId::NONE;
        if let Some((groups, key)) = self.by_key.as_mut().zip(key) {
            self.clock += 1;
            id = groups.find_or_add_with_room(key, self.clock)?;
            groups.change(id, |group| {
                group.running += 1;
                group.last_served = self.clock;
            });
        }
        self.unlisted += 1;
        Some(id)
    }

    /// Frees a slot from [`take_unlisted`](Self::take_unlisted).
    pub(super) fn free_unlisted(&mut self, id: GroupId) {
        self.unlisted -= 1;
        if id != GroupId::NONE {
            let now = self.tick();
            self.change(id, |group, _| {
                group.running -= 1;
                group.last_served = now;
            });
        }
    }

    /// Returns the waiting entry that would get the next slot.
    #[inline]
    pub(super) fn first(&self) -> Option<EntryId> {
        let keyed = self.by_key.as_ref().and_then(|groups| self.first_keyed(groups));
        let (_, list) = keyed.or_else(|| self.without_key.waiting.highest())?;
        if self.newest_first { list.last() } else { list.first() }
    }

    /// Returns the best list of the best-ranked key, or `None` if no key is eligible or the entries
    /// without a key rank better.
    #[inline(never)]
    fn first_keyed<'a>(&self, groups: &'a Groups) -> Option<(i32, &'a List)> {
        let running = self.running_count() - groups.running;
        let unkeyed_rank = self.without_key.waiting.highest().map(|(priority, _)| {
            (Reverse(priority), running, self.without_key.last_served, GroupId::NONE)
        });
        let (.., id) = groups
            .best_rank()
            .filter(|rank| unkeyed_rank.is_none_or(|unkeyed_rank| *rank < unkeyed_rank))?;
        groups.get(id).waiting.highest()
    }

    /// Gives a slot to the first waiting entry, if there is a free slot and an entry that may take
    /// it.
    pub(crate) fn start_next(&mut self) -> Option<(EntryId, &mut T)> {
        if !self.has_slot_for(None) {
            return None;
        }
        let id = self.first()?;
        let entry = &mut self.nodes[id.index()].entry;
        let Status::Waiting { priority } = entry.status else {
            unreachable!("the first entry is waiting")
        };
        entry.status = Status::Running;
        let group = entry.group;
        let now = self.tick();
        self.change(group, |group, nodes| {
            group.waiting.change(priority, |list| list.unlink(nodes, id));
            group.running += 1;
            group.last_served = now;
        });
        self.running.push(&mut self.nodes, id);
        Some((id, &mut self.nodes[id.index()].entry.value))
    }

    /// Moves a waiting entry to the back of another priority.
    pub(crate) fn set_priority(&mut self, id: EntryId, priority: i32) {
        let entry = &mut self.nodes[id.index()].entry;
        let Status::Waiting { priority: old } = entry.status else { return };
        entry.status = Status::Waiting { priority };
        let group = entry.group;
        self.change(group, |group, nodes| {
            group.waiting.change(old, |list| list.unlink(nodes, id));
            group.waiting.change(priority, |list| list.push(nodes, id));
        });
    }

    /// Takes back the slot of an entry that has no key, and makes it wait again behind the entries
    /// for which `goes_first` is true.
    ///
    /// The search for its place is linear. It starts at `hint` if that entry goes first, and
    /// otherwise at the front.
    pub(super) fn requeue(
        &mut self,
        id: EntryId,
        priority: i32,
        hint: Option<EntryId>,
        goes_first: impl Fn(&T) -> bool,
    ) {
        let Self { nodes, running, without_key, .. } = self;
        running.unlink(nodes, id);
        without_key.running -= 1;
        without_key.waiting.change(priority, |list| {
            let is_ahead = |id: &EntryId| {
                nodes.get(id.index()).is_some_and(|Node { entry, .. }| {
                    entry.status == Status::Waiting { priority } && goes_first(&entry.value)
                })
            };
            let start = hint.filter(is_ahead).or(list.first());
            let next = ids_from(start, nodes).find(|id| !is_ahead(id));
            list.insert_before(nodes, id, next.unwrap_or(EntryId::NONE));
        });
        nodes[id.index()].entry.status = Status::Waiting { priority };
    }

    /// Removes the first waiting entry. This is for an owner that does not use the queue's slots.
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.first().map(|id| self.remove(id))
    }

    /// Removes an entry, whether it waits or holds a slot.
    pub(crate) fn remove(&mut self, id: EntryId) -> T {
        let QueueEntry { status, group, .. } = self.nodes[id.index()].entry;
        if status == Status::Running {
            self.running.unlink(&mut self.nodes, id);
        }
        let now = self.tick();
        self.change(group, |group, nodes| match status {
            Status::Waiting { priority } => {
                group.waiting.change(priority, |list| list.unlink(nodes, id));
            }
            Status::Running => {
                group.running -= 1;
                group.last_served = now;
            }
        });
        self.nodes.remove(id.index()).entry.value
    }

    pub(crate) fn is_running(&self, id: EntryId) -> bool {
        self.nodes[id.index()].entry.status == Status::Running
    }

    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        self.nodes.get_mut(id.index()).map(|node| &mut node.entry.value)
    }

    /// Returns every entry's value, in no particular order.
    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.nodes.values_mut().map(|node| &mut node.entry.value)
    }

    /// Returns the values of the running entries in order of start, and then those of the waiting
    /// entries, oldest first within each key and priority.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let keyed = self.by_key.iter().flat_map(|groups| groups.iter()).map(|(_, group)| group);
        let waiting =
            keyed.chain([&self.without_key]).flat_map(|group| group.waiting.at_least(i32::MIN));
        let ids = [&self.running].into_iter().chain(waiting).flat_map(|list| list.ids(&self.nodes));
        ids.map(|id| &self.nodes[id.index()].entry.value)
    }

    /// Fills in a snapshot. `since` returns when an entry was added.
    pub(crate) fn inspect(&self, layer: &mut LayerSnapshot, since: impl Fn(&T) -> Moment) {
        layer.limit = self.limit;
        layer.running = Some(self.running_count());
        self.inspect_waiting(layer, since);
    }

    /// Fills in a snapshot without the limit and the running count, for an owner that does not use
    /// the queue's slots.
    pub(crate) fn inspect_waiting(&self, layer: &mut LayerSnapshot, since: impl Fn(&T) -> Moment) {
        layer.queued = Some(self.waiting_count());
        let keyed = self.by_key.iter().flat_map(|groups| groups.iter());
        let groups =
            keyed.map(|(key, group)| (Some(key), group)).chain([(None, &self.without_key)]);
        let now = Moment::now();
        for (key, group) in groups {
            for oldest in group.waiting.at_least(i32::MIN).filter_map(List::first) {
                layer.add_waiter(since(&self.nodes[oldest.index()].entry.value), now, key);
            }
            if let Some(key) = key.cloned() {
                let queued = group.waiting_count();
                layer.add_key(KeySnapshot { key, running: group.running, queued, breaker: None });
            }
        }
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Changes a group. A keyed group has to be changed through [`Groups`], which ranks it again.
    #[inline]
    fn change(&mut self, group: GroupId, change: impl FnOnce(&mut Group, &mut Nodes<T>)) {
        match self.by_key.as_mut().filter(|_| group != GroupId::NONE) {
            Some(groups) => groups.change(group, |group| change(group, &mut self.nodes)),
            None => change(&mut self.without_key, &mut self.nodes),
        }
    }
}
