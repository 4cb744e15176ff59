//! Doubly linked lists whose nodes share one slab, so that any entry can leave or move in O(1).

use std::collections::BTreeMap;

use crate::util::Slab;

/// Names an entry until it is removed. After that it may name another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryId(pub(super) u32);

impl EntryId {
    pub(crate) const NONE: Self = Self(u32::MAX);

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

pub(super) struct Node<T> {
    pub(super) entry: T,
    previous: EntryId,
    next: EntryId,
}

impl<T> Node<T> {
    pub(super) fn new(entry: T) -> Self {
        Self { entry, previous: EntryId::NONE, next: EntryId::NONE }
    }
}

pub(super) struct List {
    first: EntryId,
    last: EntryId,
    len: usize,
}

impl Default for List {
    fn default() -> Self {
        Self { first: EntryId::NONE, last: EntryId::NONE, len: 0 }
    }
}

impl List {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn first(&self) -> Option<EntryId> {
        (self.len > 0).then_some(self.first)
    }

    #[inline]
    pub(super) fn last(&self) -> Option<EntryId> {
        (self.len > 0).then_some(self.last)
    }

    #[inline]
    pub(super) fn push<T>(&mut self, nodes: &mut Slab<Node<T>>, id: EntryId) {
        self.insert_before(nodes, id, EntryId::NONE);
    }

    /// Before `NONE` is at the end.
    #[inline]
    pub(super) fn insert_before<T>(
        &mut self,
        nodes: &mut Slab<Node<T>>,
        id: EntryId,
        next: EntryId,
    ) {
        let link = nodes.get_mut(next.index()).map_or(&mut self.last, |node| &mut node.previous);
        let previous = std::mem::replace(link, id);
        *nodes.get_mut(previous.index()).map_or(&mut self.first, |node| &mut node.next) = id;
        let node = &mut nodes[id.index()];
        (node.previous, node.next) = (previous, next);
        self.len += 1;
    }

    #[inline]
    pub(super) fn unlink<T>(&mut self, nodes: &mut Slab<Node<T>>, id: EntryId) {
        let Node { previous, next, .. } = nodes[id.index()];
        *nodes.get_mut(previous.index()).map_or(&mut self.first, |node| &mut node.next) = next;
        *nodes.get_mut(next.index()).map_or(&mut self.last, |node| &mut node.previous) = previous;
        self.len -= 1;
    }

    pub(super) fn ids<T>(&self, nodes: &Slab<Node<T>>) -> impl Iterator<Item = EntryId> {
        ids_from(self.first(), nodes)
    }
}

/// `start`, and the rest of its list.
pub(super) fn ids_from<T>(
    start: Option<EntryId>,
    nodes: &Slab<Node<T>>,
) -> impl Iterator<Item = EntryId> {
    let next = |id: &EntryId| Some(nodes[id.index()].next).filter(|id| *id != EntryId::NONE);
    std::iter::successors(start, next)
}

/// A list for each priority. The default one needs no lookup.
#[derive(Default)]
pub(super) struct Lists {
    default: List,
    others: BTreeMap<i32, List>,
}

impl Lists {
    /// The list of the highest priority that has an entry.
    #[inline]
    pub(super) fn top(&self) -> Option<(i32, &List)> {
        let default = (self.default.len > 0).then_some((0, &self.default));
        if self.others.is_empty() {
            return default;
        }
        let other = self.others.last_key_value().map(|(priority, list)| (*priority, list));
        other.filter(|(priority, _)| *priority > 0).or(default).or(other)
    }

    #[inline]
    pub(super) fn change(&mut self, priority: i32, change: impl FnOnce(&mut List)) {
        if priority == 0 {
            return change(&mut self.default);
        }
        let list = self.others.entry(priority).or_default();
        change(list);
        if list.len == 0 {
            self.others.remove(&priority);
        }
    }

    /// Those with at least this priority, from the highest down.
    pub(super) fn from(&self, least: i32) -> impl Iterator<Item = &List> {
        let descending = |range| self.others.range(range).rev().map(|(_, list)| list);
        descending(least.max(0)..=i32::MAX)
            .chain((least <= 0).then_some(&self.default))
            .chain(descending(least.min(0)..=0))
    }
}
