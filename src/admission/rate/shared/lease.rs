//! The tokens of one key that this process has from Redis, or owes to it.

use std::{mem, sync::Arc, time::Duration};

use super::{
    Ask, LEASE, LONGEST_GAP, Shared,
    link::{self, Demand, Entry, Reply},
};
use crate::{
    Key,
    admission::{
        Expires,
        rate::limit::{LeaseView, Limit, LimitState},
    },
    time::Moment,
};

/// What is left of a lease after this time goes back, so that an idle process keeps none.
const LIFETIME: Duration = Duration::from_millis(50);

pub(super) struct Lease {
    tokens: u64,
    /// When they are due.
    from: Moment,
    /// Those that it has served.
    calls: u64,
    /// The tokens for each call that it last asked for. Redis has none so many before `ask_at`.
    asked_for: u32,
    ask_at: Moment,
    heard_at: Moment,
    /// Charges less refunds that Redis has yet to hear of.
    unsent: i64,
    /// Whether a task runs `tend` for it.
    is_tended: bool,
}

impl Default for Lease {
    fn default() -> Self {
        let [from, ask_at, heard_at] = [Moment::LONG_AGO; 3];
        Self {
            tokens: 0,
            from,
            calls: 0,
            asked_for: 0,
            ask_at,
            heard_at,
            unsent: 0,
            is_tended: false,
        }
    }
}

impl Expires for Lease {
    fn expires_at(&self) -> Moment {
        if self.is_tended { Moment::NEVER } else { self.ask_at.max(self.heard_at + LONGEST_GAP) }
    }
}

impl Lease {
    fn has_ended(&self, now: Moment) -> bool {
        now >= self.from + LIFETIME
    }

    pub(super) fn view(&self, now: Moment) -> LeaseView {
        let Self { tokens, from, asked_for, ask_at, heard_at, .. } = *self;
        let tokens = (!self.has_ended(now)).then_some(tokens);
        LeaseView { tokens, from, asked_for, ask_at, trusts_mirror: now < heard_at + LONGEST_GAP }
    }

    /// A lease that was used up in time may be twice as large.
    pub(super) fn begin_to_ask(&mut self, tokens: u32, waiting: u64, now: Moment) -> Demand {
        self.give_back();
        // Until the answer, not even a cheaper call is to ask.
        (self.asked_for, self.ask_at) = (0, Ask::overdue_at(now));
        let expected = if self.has_ended(now) { self.calls } else { 2 * self.calls };
        Demand { tokens, waiting, wanted: waiting.max(expected) }
    }

    pub(super) fn end_asking(&mut self, tokens: u32, ask_at: Moment) {
        (self.asked_for, self.ask_at) = (tokens, ask_at);
    }

    pub(super) fn renew(&mut self, tokens: u64, from: Moment) {
        self.give_back();
        (self.tokens, self.from, self.calls) = (tokens, from, 0);
    }

    fn spend(&mut self, tokens: u32) {
        (self.tokens, self.calls) = (self.tokens - u64::from(tokens), self.calls + 1);
    }

    /// For the call that asked. If that was held up until the lease ended, it pays afterwards, or
    /// on a runtime that is always so late no call would ever start.
    pub(super) fn spend_granted(&mut self, tokens: u32, now: Moment) -> bool {
        if self.has_ended(now) {
            self.settle(tokens.into());
        } else if self.tokens >= u64::from(tokens) {
            self.spend(tokens);
        } else {
            return false;
        }
        true
    }

    fn give_back(&mut self) {
        self.unsent = self.unsent.saturating_sub_unsigned(mem::take(&mut self.tokens));
    }

    fn settle(&mut self, tokens: i64) {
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
        self.leases.with_any(key, |lease| lease.spend(tokens));
    }

    pub(in super::super) fn settle(&mut self, limit: &Arc<Limit>, key: Option<&Key>, tokens: i64) {
        self.change(limit, key, |lease| lease.settle(tokens));
    }
}

impl LimitState {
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
    /// Mirrors the reply, if there is one, and changes the lease in the same step.
    pub(super) fn hear(
        self: &Arc<Self>,
        entry: &Entry,
        reply: Option<&Reply>,
        change: impl FnOnce(&mut Lease, Moment),
    ) {
        self.locked(|state, now, woken| {
            let key = entry.key.as_ref();
            let unsent = state.shared().change(self, key, |lease| {
                change(lease, now);
                lease.heard_at = reply.map_or(lease.heard_at, |_| now);
                lease.unsent
            });
            state.buckets.with_any(key, |bucket| {
                if let Some(reply) = reply {
                    bucket.mirror(now + reply.full_in);
                    bucket.settle(entry.rate, unsent, now, woken);
                }
                bucket.wake_first(woken);
            });
        });
    }
}

/// Tells Redis what was settled, many calls at a time, and gives back a lease that has ended.
async fn tend(limit: Arc<Limit>, key: Option<Key>) {
    while let Some(entry) = limit.locked(|state, now, _| {
        let is_tended = state.shared().leases.with_any(key.as_ref(), |lease| {
            if lease.has_ended(now) {
                lease.give_back();
            }
            lease.is_tended = lease.tokens > 0 || lease.unsent != 0;
            lease.is_tended
        });
        is_tended.then(|| state.entry(key.as_ref(), None, now))
    }) {
        if entry.settled != 0 {
            let replies = link::exchange(std::slice::from_ref(&entry), Duration::ZERO).await;
            limit.hear(&entry, replies.as_ref().and_then(|all| all.first()), |lease, now| {
                if entry.settled < 0 && lease.asked_for > 0 {
                    lease.ask_at = now;
                }
            });
        }
        tokio::time::sleep(LEASE).await;
    }
}
