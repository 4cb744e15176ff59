//! Doubly linked lists whose nodes share one slab, so that any entry can leave or move in O(1).

use slab::Slab;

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

impl List {
    pub(super) const EMPTY: Self = Self { first: EntryId::NONE, last: EntryId::NONE, len: 0 };

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn first(&self) -> Option<EntryId> {
        (self.len > 0).then_some(self.first)
    }

    pub(super) fn push<T>(&mut self, nodes: &mut Slab<Node<T>>, id: EntryId) {
        let node = &mut nodes[id.index()];
        (node.previous, node.next) = (self.last, EntryId::NONE);
        *nodes.get_mut(self.last.index()).map_or(&mut self.first, |last| &mut last.next) = id;
        self.last = id;
        self.len += 1;
    }

    pub(super) fn unlink<T>(&mut self, nodes: &mut Slab<Node<T>>, id: EntryId) {
        let Node { previous, next, .. } = nodes[id.index()];
        *nodes.get_mut(previous.index()).map_or(&mut self.first, |node| &mut node.next) = next;
        *nodes.get_mut(next.index()).map_or(&mut self.last, |node| &mut node.previous) = previous;
        self.len -= 1;
    }

    pub(super) fn iter<'a, T>(&self, nodes: &'a Slab<Node<T>>) -> impl Iterator<Item = &'a T> {
        let node = |id: EntryId| nodes.get(id.index());
        std::iter::successors(node(self.first), move |at| node(at.next)).map(|at| &at.entry)
    }
}
