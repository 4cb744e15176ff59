//! Doubly linked lists whose nodes share one slab, so that any entry can leave or move in O(1).

use std::collections::BTreeMap;

use crate::util::Slab;

/// Identifies an entry until it is removed. The id may then be reused for another entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryId(pub(super) u32);

impl EntryId {
    /// Stands for no entry. It is in no slab, so looking it up gives `None`.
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

    /// Links `id` in before `next`, or at the end if `next` is [`EntryId::NONE`].
    #[inline]
    pub(super) fn insert_before<T>(
        &mut self,
        nodes: &mut Slab<Node<T>>,
        id: EntryId,
        next: EntryId,
    ) {
        // Where there is no neighbour, the list's own `last` or `first` takes the link instead.
        let link = nodes.get_mut(next.index()).map_or(&mut self.last, |node| &mut node.previous);
        let previous = std::mem::replace(link, id);
        *nodes.get_mut(previous.index()).map_or(&mut self.first, |node| &mut node.next) = id;
        let node = &mut nodes[id.index()];
        node.previous = previous;
        node.next = next;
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

/// Returns `start` and the ids that follow it in its list.
pub(super) fn ids_from<T>(
    start: Option<EntryId>,
    nodes: &Slab<Node<T>>,
) -> impl Iterator<Item = EntryId> {
    let next = |id: &EntryId| Some(nodes[id.index()].next).filter(|id| *id != EntryId::NONE);
    std::iter::successors(start, next)
}

/// A list for each priority. That of priority 0 is kept outside the map, so that calls without a
/// priority need no lookup. The map holds no empty list.
#[derive(Default)]
pub(super) struct PriorityLists {
    default: List,
    others: BTreeMap<i32, List>,
}

impl PriorityLists {
    /// Returns the highest priority that has an entry, and its list.
    #[inline]
    pub(super) fn highest(&self) -> Option<(i32, &List)> {
        let default = (self.default.len > 0).then_some((0, &self.default));
        if self.others.is_empty() {
            return default;
        }
        let other = self.others.last_key_value().map(|(priority, list)| (*priority, list));
        // A positive priority goes before the default one, and a negative one after it.
        other.filter(|(priority, _)| *priority > 0).or(default).or(other)
    }

    /// Changes the list of `priority`, which is created or removed as needed.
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

    /// Returns the lists whose priority is at least `min`, highest first.
    pub(super) fn at_least(&self, min: i32) -> impl Iterator<Item = &List> {
        let descending = |range| self.others.range(range).rev().map(|(_, list)| list);
        descending(min.max(0)..=i32::MAX)
            .chain((min <= 0).then_some(&self.default))
            .chain(descending(min.min(0)..=0))
    }
}
