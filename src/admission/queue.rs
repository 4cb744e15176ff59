//! A first-in, first-out queue that any entry can leave in O(1).

use slab::Slab;

/// Names an entry until it is removed. After that it may name another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u32);

impl Key {
    pub(crate) const NONE: Self = Self(u32::MAX);

    fn index(self) -> usize {
        self.0 as usize
    }
}

/// Gives back the memory of a large burst once it is over.
#[inline]
pub(crate) fn release_burst<T>(slab: &mut Slab<T>) {
    const RETAINED_ENTRIES: usize = 4096;
    if slab.is_empty() && slab.capacity() > RETAINED_ENTRIES {
        *slab = Slab::new();
    }
}

struct Node<T> {
    value: T,
    previous: Key,
    next: Key,
}

pub(crate) struct Queue<T> {
    nodes: Slab<Node<T>>,
    first: Key,
    last: Key,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { nodes: Slab::new(), first: Key::NONE, last: Key::NONE }
    }
}

impl<T> Queue<T> {
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// The key that the next entry will get.
    pub(crate) fn next_key(&self) -> Key {
        let index = u32::try_from(self.nodes.vacant_key()).ok();
        let key = index.map(Key).filter(|key| *key != Key::NONE);
        key.expect("a queue holds fewer than 2^32 entries")
    }

    pub(crate) fn push(&mut self, value: T) -> Key {
        let key = self.next_key();
        self.nodes.insert(Node { value, previous: self.last, next: Key::NONE });
        match self.nodes.get_mut(self.last.index()) {
            Some(last) => last.next = key,
            None => self.first = key,
        }
        self.last = key;
        key
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        (!self.is_empty()).then(|| self.remove(self.first))
    }

    pub(crate) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        self.nodes.get_mut(key.index()).map(|node| &mut node.value)
    }

    pub(crate) fn remove(&mut self, key: Key) -> T {
        let Node { value, previous, next } = self.nodes.remove(key.index());
        match self.nodes.get_mut(previous.index()) {
            Some(node) => node.next = next,
            None => self.first = next,
        }
        match self.nodes.get_mut(next.index()) {
            Some(node) => node.previous = previous,
            None => self.last = previous,
        }
        release_burst(&mut self.nodes);
        value
    }

    /// The entries, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let node = |key: Key| self.nodes.get(key.index());
        std::iter::successors(node(self.first), move |at| node(at.next)).map(|at| &at.value)
    }
}
