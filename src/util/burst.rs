//! Gives back the memory of a large burst as its entries go.

use std::{
    collections::{BTreeMap, HashMap},
    hash::Hash,
    mem,
    ops::{Index, IndexMut},
};

/// Room for this many is kept, so that ordinary traffic does not allocate.
const RETAINED_ENTRIES: usize = 4096;

/// The capacity that a collection should shrink to, if it is mostly empty.
#[inline]
pub(crate) fn smaller_capacity(len: usize, capacity: usize) -> Option<usize> {
    (capacity > RETAINED_ENTRIES && capacity > 8 * len).then(|| 2 * len)
}

/// Shrinks `map` if it is mostly empty. Call this after removing an entry.
pub(crate) fn shrink_map<K: Eq + Hash, V>(map: &mut HashMap<K, V>) {
    if let Some(capacity) = smaller_capacity(map.len(), map.capacity()) {
        map.shrink_to(capacity);
    }
}

/// A slab that frees its memory after a burst, while the remaining entries keep their indexes.
///
/// An ordinary slab cannot shrink below its highest index in use, so one long-lived entry would
/// keep the memory of the whole burst. This one moves the last few entries, the *stragglers*, to a
/// map, and starts again with an empty slab.
///
/// Invariant: no straggler has an index that `dense` has used, or would use next.
pub(crate) struct Slab<T> {
    dense: slab::Slab<T>,
    /// The entries that were left when `dense` was last freed, by index.
    stragglers: BTreeMap<usize, T>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { dense: slab::Slab::new(), stragglers: BTreeMap::new() }
    }
}

impl<T> Slab<T> {
    /// The slab shrinks when its capacity is this many times its length. Stragglers are slower to
    /// reach, so that happens only at the very end of a burst.
    const MAX_CAPACITY_PER_ENTRY: usize = 64;

    pub(crate) fn with_capacity(entries: usize) -> Self {
        Self { dense: slab::Slab::with_capacity(entries), stragglers: BTreeMap::new() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.dense.len() + self.stragglers.len()
    }

    /// The index that the next entry will get.
    #[inline]
    pub(crate) fn next_index(&self) -> usize {
        self.dense.vacant_key()
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> usize {
        let index = self.dense.insert(value);
        if !self.stragglers.is_empty() {
            self.take_in_stragglers();
        }
        index
    }

    #[inline]
    pub(crate) fn remove(&mut self, index: usize) -> T {
        let value =
            self.dense.try_remove(index).or_else(|| cold(|| self.stragglers.remove(&index)));
        if self.dense.capacity() > RETAINED_ENTRIES
            && self.dense.capacity() / Self::MAX_CAPACITY_PER_ENTRY > self.dense.len()
        {
            self.shrink();
        }
        value.expect("the index is in use")
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        match self.dense.get(index) {
            None if !self.stragglers.is_empty() => cold(|| self.stragglers.get(&index)),
            found => found,
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        match self.dense.get_mut(index) {
            None if !self.stragglers.is_empty() => cold(|| self.stragglers.get_mut(&index)),
            found => found,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        self.dense.iter().chain(self.stragglers.iter().map(|(index, value)| (*index, value)))
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.dense.iter_mut().map(|(_, value)| value).chain(self.stragglers.values_mut())
    }

    #[cold]
    fn shrink(&mut self) {
        self.stragglers.extend(mem::take(&mut self.dense));
        self.take_in_stragglers();
    }

    /// Restores the invariant, by moving back the stragglers whose index `dense` would use next.
    #[cold]
    fn take_in_stragglers(&mut self) {
        while let Some(first) = self.stragglers.first_entry()
            && *first.key() == self.dense.vacant_key()
        {
            self.dense.insert(first.remove());
        }
    }
}

/// Keeps a search of the stragglers out of the code of every access.
#[cold]
#[inline(never)]
fn cold<T>(search: impl FnOnce() -> T) -> T {
    search()
}

impl<T> Index<usize> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index is in use")
    }
}

impl<T> IndexMut<usize> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect("the index is in use")
    }
}
