//! The one waiting line: who waits, who has a slot, and who is next.
//!
//! It is plain data, under its owner's lock. An entry keeps its id when it gets a slot. A slot goes
//! to the highest priority, then to the key that `groups.rs` ranks first, then to the oldest entry.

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
    /// `None` is unlimited. After a change, call `start_next` until it gives nothing.
    pub(crate) limit: Option<usize>,
    /// Slots that are taken without an entry.
    pub(super) unlisted: usize,
    /// Turns the order round within each priority and key.
    pub(super) newest_first: bool,
    nodes: Nodes<T>,
    running: List,
    without_key: Group,
    /// `None` while keys are ignored.
    by_key: Option<Box<Groups>>,
    /// Counts changes, to tell which group was served longest ago.
    clock: u64,
}

type Nodes<T> = Slab<Node<Entry<T>>>;

struct Entry<T> {
    value: T,
    /// `None` once it has a slot.
    priority: Option<i32>,
    group: GroupId,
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

    /// Afterwards, call `start_next` until it gives nothing.
    pub(crate) fn set_limit_per_key(&mut self, limit: usize) {
        self.tell_keys_apart().set_limit(limit);
    }

    /// From this call on. Each key is unlimited until it is given a limit.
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

    /// Whether a new entry would start at once. It would overtake nobody who could.
    pub(crate) fn has_slot_for(&self, key: Option<&Key>) -> bool {
        has_room(self.running_count(), self.limit)
            && self.by_key.as_ref().zip(key).is_none_or(|(groups, key)| groups.has_room_for(key))
    }

    /// Those that wait with no key, in the order of their turns.
    pub(super) fn waiting_ids(&self) -> impl Iterator<Item = EntryId> {
        self.without_key.waiting.from(i32::MIN).flat_map(|list| list.ids(&self.nodes))
    }

    /// The id that the next entry will get.
    pub(crate) fn next_id(&self) -> EntryId {
        let id = u32::try_from(self.nodes.next_index()).ok().map(EntryId);
        id.filter(|id| *id != EntryId::NONE).expect("a line holds fewer than 2^32 entries")
    }

    /// Adds an entry that waits.
    pub(crate) fn push(&mut self, value: T, priority: i32, key: Option<Key>) -> EntryId {
        self.clock += 1;
        let group = match self.by_key.as_mut().zip(key) {
            Some((groups, key)) => groups.find_or_add(key, self.clock),
            None => GroupId::NONE,
        };
        if group == GroupId::NONE && self.without_key.waiting.top().is_none() {
            self.without_key.served = self.clock;
        }
        let id = self.next_id();
        self.nodes.insert(Node::new(Entry { value, priority: Some(priority), group }));
        self.change(group, |group, nodes| {
            group.waiting.change(priority, |list| list.push(nodes, id))
        });
        id
    }

    /// The entry whose turn it is.
    #[inline]
    pub(super) fn first(&self) -> Option<EntryId> {
        let keyed = self.by_key.as_ref().and_then(|groups| self.first_keyed(groups));
        let (_, list) = keyed.or_else(|| self.without_key.waiting.top())?;
        if self.newest_first { list.last() } else { list.first() }
    }

    /// The list of the key whose turn it is, unless those with no key go first.
    #[inline(never)]
    fn first_keyed<'a>(&self, groups: &'a Groups) -> Option<(i32, &'a List)> {
        let running = self.running_count() - groups.running;
        let other = self.without_key.waiting.top().map(|(priority, _)| {
            (Reverse(priority), running, self.without_key.served, GroupId::NONE)
        });
        let (.., id) = groups.next().filter(|rank| other.is_none_or(|other| *rank < other))?;
        groups.get(id).waiting.top()
    }

    /// Gives a free slot to the entry whose turn it is.
    pub(crate) fn start_next(&mut self) -> Option<(EntryId, &mut T)> {
        let id = self.has_slot_for(None).then(|| self.first())??;
        let entry = &mut self.nodes[id.index()].entry;
        let (priority, group) = (entry.priority.take().expect("it waits"), entry.group);
        let now = self.tick();
        self.change(group, |group, nodes| {
            group.waiting.change(priority, |list| list.unlink(nodes, id));
            (group.running, group.served) = (group.running + 1, now);
        });
        self.running.push(&mut self.nodes, id);
        Some((id, &mut self.nodes[id.index()].entry.value))
    }

    /// Takes back the slot of an entry with no key. It waits again, behind those for which
    /// `goes_first` holds. The search for its place starts at `hint`, if that is one of them.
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
                    entry.priority == Some(priority) && goes_first(&entry.value)
                })
            };
            let start = hint.filter(is_ahead).or(list.first());
            let next = ids_from(start, nodes).find(|id| !is_ahead(id));
            list.insert_before(nodes, id, next.unwrap_or(EntryId::NONE));
        });
        nodes[id.index()].entry.priority = Some(priority);
    }

    /// Takes out the entry whose turn it is, for an owner that counts no slots here.
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.first().map(|id| self.remove(id))
    }

    /// Gives up a place or a slot.
    pub(crate) fn remove(&mut self, id: EntryId) -> T {
        let Entry { priority, group, .. } = self.nodes[id.index()].entry;
        if priority.is_none() {
            self.running.unlink(&mut self.nodes, id);
        }
        let now = self.tick();
        self.change(group, |group, nodes| match priority {
            Some(priority) => group.waiting.change(priority, |list| list.unlink(nodes, id)),
            None => (group.running, group.served) = (group.running - 1, now),
        });
        self.nodes.remove(id.index()).entry.value
    }

    pub(crate) fn is_running(&self, id: EntryId) -> bool {
        self.nodes[id.index()].entry.priority.is_none()
    }

    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        self.nodes.get_mut(id.index()).map(|node| &mut node.entry.value)
    }

    /// In no order.
    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.nodes.values_mut().map(|node| &mut node.entry.value)
    }

    /// Those that run, in order of start. Then those that wait, in order for each key and priority.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let keyed = self.by_key.iter().flat_map(|groups| groups.iter()).map(|(_, group)| group);
        let waiting =
            keyed.chain([&self.without_key]).flat_map(|group| group.waiting.from(i32::MIN));
        let ids = [&self.running].into_iter().chain(waiting).flat_map(|list| list.ids(&self.nodes));
        ids.map(|id| &self.nodes[id.index()].entry.value)
    }

    /// `since` says when an entry came.
    pub(crate) fn inspect(&self, layer: &mut LayerSnapshot, since: impl Fn(&T) -> Moment) {
        (layer.limit, layer.running) = (self.limit, Some(self.running_count()));
        self.inspect_waiting(layer, since);
    }

    /// As `inspect`, for an owner that counts no slots here.
    pub(crate) fn inspect_waiting(&self, layer: &mut LayerSnapshot, since: impl Fn(&T) -> Moment) {
        layer.queued = Some(self.waiting_count());
        let keyed = self.by_key.iter().flat_map(|groups| groups.iter());
        let groups =
            keyed.map(|(key, group)| (Some(key), group)).chain([(None, &self.without_key)]);
        let now = Moment::now();
        for (key, group) in groups {
            for oldest in group.waiting.from(i32::MIN).filter_map(List::first) {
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

    #[inline]
    fn change(&mut self, group: GroupId, change: impl FnOnce(&mut Group, &mut Nodes<T>)) {
        match self.by_key.as_mut().filter(|_| group != GroupId::NONE) {
            Some(groups) => groups.change(group, |group| change(group, &mut self.nodes)),
            None => change(&mut self.without_key, &mut self.nodes),
        }
    }
}
