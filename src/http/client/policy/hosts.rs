//! The table of hosts, which forgets those that are idle.

use std::sync::Arc;

use super::host::Host;
use crate::{
    Key,
    admission::{Expires, PerKey},
    time::Moment,
};

pub(super) struct Hosts(PerKey<Entry>);

/// It is empty until its first call.
#[derive(Default)]
struct Entry(Option<Arc<Host>>);

impl Expires for Entry {
    fn expires_at(&self) -> Moment {
        match &self.0 {
            // Nothing tells the table when a call or a body ends, so it has to look again later.
            Some(host) if Arc::strong_count(host) > 1 || host.open_bodies() > 0 => {
                Host::earliest_expiry()
            }
            Some(host) => host.expires_at(),
            None => Moment::LONG_AGO,
        }
    }
}

impl Hosts {
    pub(super) fn new() -> Self {
        Self(PerKey::new())
    }

    /// Returns the host of `key`. While the table is full, all new keys share one, so that no limit
    /// is exceeded.
    pub(super) fn get(&mut self, key: &Key, now: Moment, new: impl Fn() -> Host) -> Arc<Host> {
        let get = |entry: &mut Entry| Arc::clone(entry.0.get_or_insert_with(|| Arc::new(new())));
        self.0.with(Some(key), now, get).unwrap_or_else(|_| get(self.0.without_key_mut()))
    }

    pub(super) fn all(&mut self) -> Vec<(Key, Arc<Host>)> {
        self.0.forget_expired(Moment::now());
        let name = |key: Option<&Key>| key.cloned().unwrap_or_else(|| "(other hosts)".into());
        self.0.iter().filter_map(|(key, entry)| Some((name(key), entry.0.clone()?))).collect()
    }
}
