//! A state for each key, kept for exactly as long as it differs from a new one.
//!
//! Nothing runs in the background, so keys are forgotten when the table is next used.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
};

use crate::{
    Key,
    call::Refusal,
    time::Moment,
    util::{shrink_map, smaller_capacity},
};

pub(crate) trait Expires: Default {
    /// From when on it equals a new one, unless it is used. `NEVER` while calls depend on it.
    fn expires_at(&self) -> Moment;
}

pub(crate) struct PerKey<S> {
    pub(crate) max_keys: usize,
    without_key: S,
    /// Each with the time of its entry in `expiries` that counts. Other entries are stale.
    states: HashMap<Key, (S, Moment)>,
    expiries: BinaryHeap<(Reverse<Moment>, Key)>,
}

impl<S: Expires> PerKey<S> {
    pub(crate) fn new() -> Self {
        Self {
            max_keys: 100_000,
            without_key: S::default(),
            states: HashMap::new(),
            expiries: BinaryHeap::new(),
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
        self.make_room(key, now).map(|()| self.with_any(key, f))
    }

    /// Forgets the keys that have expired. Refuses if this one is new and there are still too many.
    #[inline]
    pub(crate) fn make_room(&mut self, key: Option<&Key>, now: Moment) -> Result<(), Refusal> {
        let is_refused = self.is_full(now) && key.is_some_and(|key| !self.states.contains_key(key));
        if is_refused { Err(Refusal::TooManyKeys) } else { Ok(()) }
    }

    /// Runs `f` on the key's state, however many keys there are.
    #[inline]
    pub(crate) fn with_any<T>(&mut self, key: Option<&Key>, f: impl FnOnce(&mut S) -> T) -> T {
        let Some(key) = key else { return f(&mut self.without_key) };
        if !self.states.contains_key(key) {
            self.states.insert(key.clone(), (S::default(), Moment::NEVER));
        }
        let (state, listed_at) = self.states.get_mut(key).expect("it was just put there");
        let output = f(state);
        list_if_earlier(&mut self.expiries, key, state, listed_at);
        output
    }

    /// The key's state if it has one, which may have expired.
    pub(crate) fn get(&self, key: &Key) -> Option<&S> {
        self.states.get(key).map(|(state, _)| state)
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.states.remove(key);
    }

    /// Whether it has `max_keys` keys.
    #[inline]
    pub(crate) fn is_full(&mut self, now: Moment) -> bool {
        self.forget_expired(now);
        self.states.len() >= self.max_keys
    }

    pub(crate) fn without_key(&self) -> &S {
        &self.without_key
    }

    #[inline]
    pub(crate) fn without_key_mut(&mut self) -> &mut S {
        &mut self.without_key
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Option<&Key>, &S)> {
        let keyed = self.states.iter().map(|(key, (state, _))| (Some(key), state));
        keyed.chain([(None, &self.without_key)])
    }

    pub(crate) fn for_each(&mut self, mut f: impl FnMut(Option<&Key>, &mut S)) {
        f(None, &mut self.without_key);
        self.expiries.clear();
        for (key, (state, listed_at)) in &mut self.states {
            f(Some(key), state);
            *listed_at = Moment::NEVER;
            list_if_earlier(&mut self.expiries, key, state, listed_at);
        }
    }

    #[inline]
    pub(crate) fn forget_expired(&mut self, now: Moment) {
        while self.expiries.peek().is_some_and(|(Reverse(at), _)| *at <= now) {
            self.check_earliest(now);
        }
    }

    fn check_earliest(&mut self, now: Moment) {
        let Some((Reverse(at), key)) = self.expiries.pop() else { return };
        if let Some(capacity) = smaller_capacity(self.expiries.len(), self.expiries.capacity()) {
            self.expiries.shrink_to(capacity);
        }
        let Some((state, listed_at)) =
            self.states.get_mut(&key).filter(|(_, listed_at)| *listed_at == at)
        else {
            return;
        };
        if state.expires_at() <= now {
            self.states.remove(&key);
            shrink_map(&mut self.states);
        } else {
            *listed_at = Moment::NEVER;
            list_if_earlier(&mut self.expiries, &key, state, listed_at);
        }
    }
}

fn list_if_earlier(
    expiries: &mut BinaryHeap<(Reverse<Moment>, Key)>,
    key: &Key,
    state: &impl Expires,
    listed_at: &mut Moment,
) {
    if state.expires_at() < *listed_at {
        *listed_at = state.expires_at();
        expiries.push((Reverse(*listed_at), key.clone()));
    }
}
