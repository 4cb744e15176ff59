//! The one waiting line: who waits, who has a slot, and who is next.
//!
//! It is plain data, under its owner's lock. An entry keeps its id when it gets a slot.

use slab::Slab;

use super::{
    has_room,
    list::{EntryId, List, Node},
    release_burst,
};

pub(crate) struct Line<T> {
    /// `None` is unlimited. After a change, call `start_next` until it gives nothing.
    pub(crate) limit: Option<usize>,
    /// Slots that are taken without an entry.
    pub(super) unlisted: usize,
    nodes: Slab<Node<Entry<T>>>,
    waiting: List,
    running: List,
}

struct Entry<T> {
    value: T,
    is_running: bool,
}

impl<T> Default for Line<T> {
    fn default() -> Self {
        Self::new(None)
    }
}

impl<T> Line<T> {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        Self { limit, unlisted: 0, nodes: Slab::new(), waiting: List::EMPTY, running: List::EMPTY }
    }

    pub(crate) fn waiting_count(&self) -> usize {
        self.waiting.len()
    }

    pub(crate) fn running_count(&self) -> usize {
        self.running.len() + self.unlisted
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(crate) fn has_free_slot(&self) -> bool {
        has_room(self.running_count(), self.limit)
    }

    /// The id that the next entry will get.
    pub(crate) fn next_id(&self) -> EntryId {
        let id = u32::try_from(self.nodes.vacant_key()).ok().map(EntryId);
        id.filter(|id| *id != EntryId::NONE).expect("a line holds fewer than 2^32 entries")
    }

    /// Adds an entry that waits.
    pub(crate) fn push(&mut self, value: T) -> EntryId {
        let id = self.next_id();
        self.nodes.insert(Node::new(Entry { value, is_running: false }));
        self.waiting.push(&mut self.nodes, id);
        id
    }

    /// Gives a free slot to the entry whose turn it is.
    pub(crate) fn start_next(&mut self) -> Option<(EntryId, &mut T)> {
        let id = self.waiting.first().filter(|_| self.has_free_slot())?;
        self.waiting.unlink(&mut self.nodes, id);
        self.running.push(&mut self.nodes, id);
        let entry = &mut self.nodes[id.index()].entry;
        entry.is_running = true;
        Some((id, &mut entry.value))
    }

    /// Takes out the entry whose turn it is, for an owner that counts no slots here.
    pub(crate) fn pop(&mut self) -> Option<T> {
        self.waiting.first().map(|id| self.remove(id))
    }

    /// Gives up a place or a slot.
    pub(crate) fn remove(&mut self, id: EntryId) -> T {
        let list = if self.is_running(id) { &mut self.running } else { &mut self.waiting };
        list.unlink(&mut self.nodes, id);
        let node = self.nodes.remove(id.index());
        release_burst(&mut self.nodes);
        node.entry.value
    }

    pub(crate) fn is_running(&self, id: EntryId) -> bool {
        self.nodes[id.index()].entry.is_running
    }

    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        self.nodes.get_mut(id.index()).map(|node| &mut node.entry.value)
    }

    /// Those that run, in order of start, and then those that wait.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let entries = self.running.iter(&self.nodes).chain(self.waiting.iter(&self.nodes));
        entries.map(|entry| &entry.value)
    }
}
