//! The tokens of one key that this process has from Redis, or owes to it.

use std::{mem, sync::Arc, time::Duration};

use super::{
    LEASE, Shared,
    link::{self, Demand, Entry, Reply},
};
use crate::{
    Key,
    admission::{
        Expires,
        rate::limit::{Limit, Source, State},
    },
    time::Moment,
};

/// What is left of a lease after this time goes back, so that an idle process keeps none.
const LIFETIME: Duration = Duration::from_millis(50);

pub(super) struct Lease {
    tokens: u64,
    until: Moment,
    /// Those that it has served.
    calls: u64,
    /// Redis has no tokens before.
    pub(super) ask_at: Moment,
    /// While a call waits for an answer: when that is overdue.
    pub(super) asking_until: Moment,
    /// Charges less refunds that Redis has yet to hear of.
    unsent: i64,
    /// Whether a task runs `tend` for it.
    is_tended: bool,
}

impl Default for Lease {
    fn default() -> Self {
        let [until, ask_at, asking_until] = [Moment::LONG_AGO; 3];
        Self { tokens: 0, until, calls: 0, ask_at, asking_until, unsent: 0, is_tended: false }
    }
}

impl Expires for Lease {
    fn expires_at(&self) -> Moment {
        if self.is_tended {
            Moment::NEVER
        } else {
            self.until.max(self.ask_at).max(self.asking_until)
        }
    }
}

impl Lease {
    pub(super) fn source(&self, now: Moment) -> Source {
        let leased = (now < self.until).then_some(self.tokens);
        Source::Redis { leased, ask_at: self.ask_at.max(self.asking_until) }
    }

    /// A lease that was used up in time may be twice as large.
    pub(super) fn demand(&self, tokens: u32, waiting: u64, now: Moment) -> Demand {
        let expected = if now < self.until { 2 * self.calls } else { self.calls };
        Demand { tokens, waiting, wanted: waiting.max(expected) }
    }

    /// With what is left after the call that asked.
    pub(super) fn renew(&mut self, tokens: u64, now: Moment) {
        self.give_back();
        (self.tokens, self.until, self.calls) = (tokens, now + LIFETIME, 1);
    }

    pub(super) fn give_back(&mut self) {
        self.unsent = self.unsent.saturating_sub_unsigned(mem::take(&mut self.tokens));
    }

    pub(super) fn settle(&mut self, tokens: i64) {
        self.unsent = self.unsent.saturating_add(tokens);
    }
}

impl Shared {
    /// Changes a lease, and sees to it that Redis hears of what that leaves over.
    pub(super) fn change<T>(
        &mut self,
        limit: &Arc<Limit>,
        key: Option<&Key>,
        change: impl FnOnce(&mut Lease) -> T,
    ) -> T {
        self.leases.with_any(key, |lease| {
            let output = change(lease);
            if (lease.tokens > 0 || lease.unsent != 0) && !mem::replace(&mut lease.is_tended, true)
            {
                link::spawn(tend(Arc::clone(limit), key.cloned()));
            }
            output
        })
    }

    pub(in super::super) fn spend(&mut self, key: Option<&Key>, tokens: u32) {
        self.leases.with_any(key, |lease| {
            (lease.tokens, lease.calls) = (lease.tokens - u64::from(tokens), lease.calls + 1);
        });
    }

    pub(in super::super) fn settle(&mut self, limit: &Arc<Limit>, key: Option<&Key>, tokens: i64) {
        self.change(limit, key, |lease| lease.settle(tokens));
    }
}

impl State {
    pub(super) fn shared(&mut self) -> &mut Shared {
        self.shared.as_mut().expect("a shared limit stays so")
    }

    /// What the key has to say to Redis, which counts as said.
    pub(super) fn entry(
        &mut self,
        key: Option<&Key>,
        demand: Option<Demand>,
        now: Moment,
    ) -> Entry {
        let (rate, is_per_key) = (self.rates.of(key, now), self.is_per_key);
        let Shared { link, leases } = self.shared();
        let settled = leases.with_any(key, |lease| mem::take(&mut lease.unsent));
        Entry { link: Arc::clone(link), key: key.cloned(), rate, is_per_key, settled, demand }
    }
}

impl Limit {
    /// Mirrors a reply, and says when to ask next.
    pub(super) fn hear(&self, entry: &Entry, reply: &Reply, ask_in: Option<Duration>) {
        self.locked(|state, now, woken| {
            let key = entry.key.as_ref();
            let unsent = state.shared().leases.with_any(key, |lease| {
                lease.ask_at = ask_in.map_or(lease.ask_at, |wait| now + wait);
                lease.unsent
            });
            state.buckets.with_any(key, |bucket| {
                bucket.mirror(now + reply.full_in);
                bucket.settle(entry.rate, unsent, now, woken);
                bucket.wake_first(woken);
            });
        });
    }
}

/// Tells Redis what was settled, many calls at a time, and gives back a lease that has ended.
async fn tend(limit: Arc<Limit>, key: Option<Key>) {
    while let Some(entry) = limit.locked(|state, now, _| {
        let is_tended = state.shared().leases.with_any(key.as_ref(), |lease| {
            if now >= lease.until {
                lease.give_back();
            }
            lease.is_tended = lease.tokens > 0 || lease.unsent != 0;
            lease.is_tended
        });
        is_tended.then(|| state.entry(key.as_ref(), None, now))
    }) {
        if entry.settled != 0 && !entry.link.is_down() {
            let replies = link::exchange(std::slice::from_ref(&entry), Duration::ZERO).await;
            for reply in replies.iter().flatten() {
                limit.hear(&entry, reply, (entry.settled < 0).then_some(Duration::ZERO));
            }
        }
        tokio::time::sleep(LEASE).await;
    }
}
