//! A state for each key, kept for exactly as long as it differs from a new one.
//!
//! Nothing runs in the background, so keys are forgotten when the table is next used. A heap says
//! which to look at. It is not kept exact, since a key's expiry moves with almost every call: a key
//! that comes up too early is put back with its new time.
//!
//! Invariant: a key that will expire has a record in the heap, at its `check_at`, and that is no
//! later than its expiry. Records that match no key's hash and `check_at` are stale.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use hashbrown::HashTable;

use crate::{Key, call::Refusal, time::Moment, util::smaller_capacity};

/// A table that evicts refuses no key for the sake of an expired one, so it keeps those for this long.
/// Otherwise a busy client that is within its rate would be removed and added at every call.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) trait Expires: Default {
    /// From when on it equals a new one, unless it is used. `NEVER` while calls depend on it.
    fn expires_at(&self) -> Moment;
}

pub(crate) struct PerKey<S> {
    pub(crate) max_keys: usize,
    /// Whether a new key takes the place of another when the table is full, rather than being refused.
    pub(crate) evicts: bool,
    without_key: S,
    /// Clients may choose the keys, so this is the standard hasher, which resists collisions.
    hasher: RandomState,
    keys: HashTable<KeyState<S>>,
    checks: Checks,
}

/// When to look at a key, and its hash. The earliest is on top.
type Checks = BinaryHeap<(Reverse<Moment>, u64)>;

struct KeyState<S> {
    key: Key,
    hash: u64,
    /// The time of its record in the heap, or `NEVER` if it has none.
    check_at: Moment,
    state: S,
}

impl<S: Expires> KeyState<S> {
    /// Restores the invariant after the state has changed.
    fn schedule_check(&mut self, checks: &mut Checks) {
        let expires_at = self.state.expires_at();
        if expires_at < self.check_at {
            self.check_at = expires_at;
            checks.push((Reverse(expires_at), self.hash));
        }
    }
}

impl<S: Expires> PerKey<S> {
    pub(crate) fn new() -> Self {
        Self {
            max_keys: 100_000,
            evicts: false,
            without_key: S::default(),
            hasher: RandomState::new(),
            keys: HashTable::new(),
            checks: BinaryHeap::new(),
        }
    }

    /// Runs `f` on the key's state. Refuses if the key is new and there are too many.
    #[inline]
    pub(crate) fn with<T>(
        &mut self,
        key: Option<&Key>,
        now: Moment,
        f: impl FnOnce(&mut S) -> T,
    ) -> Result<T, Refusal> {
        self.make_room(key, now)?;
        Ok(self.with_any(key, f))
    }

    /// Forgets the keys that have expired. If this one is new and there are still too many, it evicts
    /// another or refuses.
    #[inline]
    pub(crate) fn make_room(&mut self, key: Option<&Key>, now: Moment) -> Result<(), Refusal> {
        let lacks_room = self.is_full(now) && key.is_some_and(|key| self.get(key).is_none());
        if lacks_room { self.evict() } else { Ok(()) }
    }

    /// Forgets the key that would expire first, since that is the most like a new one. Keys that calls
    /// depend on have no record in the heap. If there are only such keys, the table grows.
    fn evict(&mut self) -> Result<(), Refusal> {
        if !self.evicts {
            return Err(Refusal::TooManyKeys);
        }
        while self.keys.len() >= self.max_keys
            && let Some(&(Reverse(at), _)) = self.checks.peek()
        {
            self.check_earliest(at);
        }
        Ok(())
    }

    /// Runs `f` on the key's state, however many keys there are.
    #[inline]
    pub(crate) fn with_any<T>(&mut self, key: Option<&Key>, f: impl FnOnce(&mut S) -> T) -> T {
        let Some(key) = key else { return f(&mut self.without_key) };
        let hash = self.hasher.hash_one(key);
        let new =
            || KeyState { key: key.clone(), hash, check_at: Moment::NEVER, state: S::default() };
        let entry = self.keys.entry(hash, |known| known.key == *key, |known| known.hash);
        let known = entry.or_insert_with(new).into_mut();
        let output = f(&mut known.state);
        known.schedule_check(&mut self.checks);
        output
    }

    /// Runs `f` on the key's state, if it has one.
    #[cfg(feature = "redis")]
    pub(crate) fn with_existing<T>(
        &mut self,
        key: Option<&Key>,
        f: impl FnOnce(&mut S) -> T,
    ) -> Option<T> {
        let Some(key) = key else { return Some(f(&mut self.without_key)) };
        let known = self.keys.find_mut(self.hasher.hash_one(key), |known| known.key == *key)?;
        let output = f(&mut known.state);
        known.schedule_check(&mut self.checks);
        Some(output)
    }

    /// The key's state if it has one, which may have expired.
    pub(crate) fn get(&self, key: &Key) -> Option<&S> {
        let known = self.keys.find(self.hasher.hash_one(key), |known| known.key == *key)?;
        Some(&known.state)
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        if let Ok(entry) =
            self.keys.find_entry(self.hasher.hash_one(key), |known| known.key == *key)
        {
            entry.remove();
        }
    }

    /// Whether it has `max_keys` keys.
    #[inline]
    pub(crate) fn is_full(&mut self, now: Moment) -> bool {
        self.forget_expired(if self.evicts { now - LINGER } else { now });
        self.keys.len() >= self.max_keys
    }

    pub(crate) fn without_key(&self) -> &S {
        &self.without_key
    }

    #[inline]
    pub(crate) fn without_key_mut(&mut self) -> &mut S {
        &mut self.without_key
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Option<&Key>, &S)> {
        let keyed = self.keys.iter().map(|known| (Some(&known.key), &known.state));
        keyed.chain([(None, &self.without_key)])
    }

    pub(crate) fn for_each(&mut self, mut f: impl FnMut(Option<&Key>, &mut S)) {
        f(None, &mut self.without_key);
        self.checks.clear();
        for known in &mut self.keys {
            f(Some(&known.key), &mut known.state);
            known.check_at = Moment::NEVER;
            known.schedule_check(&mut self.checks);
        }
    }

    #[inline]
    pub(crate) fn forget_expired(&mut self, now: Moment) {
        while self.checks.peek().is_some_and(|(Reverse(at), _)| *at <= now) {
            self.check_earliest(now);
        }
    }

    fn check_earliest(&mut self, now: Moment) {
        let Some((Reverse(at), hash)) = self.checks.pop() else { return };
        if let Some(capacity) = smaller_capacity(self.checks.len(), self.checks.capacity()) {
            self.checks.shrink_to(capacity);
        }
        // Two keys with the same hash and time have a record each, so it does not matter which of
        // them this finds.
        let is_due = |known: &KeyState<S>| known.hash == hash && known.check_at == at;
        let Ok(mut entry) = self.keys.find_entry(hash, is_due) else { return };
        let known = entry.get_mut();
        if known.state.expires_at() > now {
            known.check_at = Moment::NEVER;
            known.schedule_check(&mut self.checks);
            return;
        }
        entry.remove();
        if let Some(capacity) = smaller_capacity(self.keys.len(), self.keys.capacity()) {
            self.keys.shrink_to(capacity, |known| known.hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Until(Moment);

    impl Default for Until {
        fn default() -> Self {
            Self(Moment::LONG_AGO)
        }
    }

    impl Expires for Until {
        fn expires_at(&self) -> Moment {
            self.0
        }
    }

    #[test]
    fn a_key_is_kept_until_its_latest_expiry_and_no_longer() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut table = PerKey::<Until>::new();
        let mut expected = [Moment::LONG_AGO; 300];
        let mut now = Moment::from_nanos(0);
        for _ in 0..20_000 {
            // Few distinct times, so that many keys share each.
            let key = random.usize(..expected.len());
            expected[key] = now + Duration::from_secs(random.u64(0..4));
            table.with_any(Some(&key.into()), |until| until.0 = expected[key]);
            now = now + Duration::from_secs(u64::from(random.u8(..) == 0));
            table.forget_expired(now);
            assert_eq!(table.keys.len(), expected.iter().filter(|at| **at > now).count());
        }
    }
}
