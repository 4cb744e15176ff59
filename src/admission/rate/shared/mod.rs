//! A limit whose tokens are in Redis.
//!
//! Its lines stay in the process. The first in line asks Redis, and what it gets beyond its own
//! tokens is a lease for those behind it. The limit's own buckets mirror what Redis last said. They
//! tell a call when to expect its turn, and take over while Redis fails.

mod ask;
mod lease;
mod link;
mod quota;

use std::{sync::Arc, time::Duration};

pub(super) use self::ask::Ask;
pub use self::quota::SharedQuota;
use self::{lease::Lease, link::Link};
use super::{
    HORIZON,
    limit::{Limit, TokenSource},
    rates::Rate,
};
use crate::{Key, admission::PerKey, time::Moment};

/// A lease has the tokens of this time, or of two round trips. Its calls start together, so it must be short.
const LEASE: Duration = Duration::from_millis(10);
/// A process that waits asks again this often, since a pause may end early, and to keep its claim.
/// What it heard longer ago refuses no call.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// Redis has failed if it takes longer.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(250);
const PROBE_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Shared {
    link: Arc<Link>,
    leases: PerKey<Lease>,
}

impl Shared {
    /// Where the key's tokens come from now, and at what rate.
    pub(super) fn terms(
        &mut self,
        key: Option<&Key>,
        mut rate: Rate,
        now: Moment,
    ) -> (Rate, TokenSource) {
        self.leases.forget_expired(now);
        if !self.link.is_down() {
            return (rate, TokenSource::Redis(self.leases.with_any(key, |lease| lease.view(now))));
        }
        let share = self.link.quota.share();
        match Duration::try_from_secs_f64(rate.interval.as_secs_f64() / share) {
            Ok(interval) => rate.interval = interval,
            Err(_) => rate.paused_until = rate.paused_until.max(now + PROBE_EVERY),
        }
        rate.burst = rate.burst.map(|burst| ((f64::from(burst) * share) as u32).max(1));
        (rate, TokenSource::Local { recheck_by: now + PROBE_EVERY })
    }
}

impl Limit {
    #[track_caller]
    pub(crate) fn share(&self, quota: SharedQuota) {
        let shared = Box::new(Shared { link: Link::new(quota), leases: PerKey::new() });
        let mut state = self.state.lock();
        let was_shared = state.shared.is_some();
        state.shared.get_or_insert(shared);
        drop(state);
        assert!(!was_shared, "this limit, or a clone of it, is shared already");
    }

    pub(super) fn link(&self) -> Option<Arc<Link>> {
        self.state.lock().shared.as_ref().map(|shared| Arc::clone(&shared.link))
    }
}

/// One script takes from all the limits of a layer.
#[track_caller]
pub(super) fn check_joinable(limits: &[Arc<Limit>]) {
    let links = Vec::from_iter(limits.iter().filter_map(|limit| limit.link()));
    for (index, link) in links.iter().enumerate() {
        for SharedQuota { url, name, .. } in links[..index].iter().map(|other| &other.quota) {
            assert!(*url == link.quota.url, "and needs shared limits to have the same Redis URL");
            assert!(
                *name != link.quota.name,
                "and needs a name for each shared limit, got {name:?} twice"
            );
        }
    }
}
