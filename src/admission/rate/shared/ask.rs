//! One call's round trip to Redis.
//!
//! The call takes what its other limits have at hand as it asks, or every call behind it would find
//! the same tokens and ask too. Whatever it does not come to use goes back.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::sync::oneshot;

use super::{
    HORIZON, LEASE, LONGEST_GAP, LONGEST_ROUND_TRIP,
    link::{self, Demand, Entry},
};
use crate::{
    Key,
    admission::rate::{limit::Limit, part::Part},
    time::Moment,
};

/// Behind a process that is late for its turn, it would else ask without a break.
const SHORTEST_GAP: Duration = Duration::from_millis(3);

pub(in super::super) struct Ask {
    /// Empty unless the tokens are granted. It comes once they are due.
    answer: oneshot::Receiver<Vec<Held>>,
    granted: Vec<Held>,
    taken: Vec<Held>,
    asked: Vec<(Arc<Limit>, Option<Key>)>,
}

/// Tokens that go back on drop.
struct Held {
    limit: Arc<Limit>,
    key: Option<Key>,
    tokens: u64,
    /// Those of the call that asked.
    own: u32,
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.tokens > 0 {
            self.limit.settle(self.key.as_ref(), -(self.tokens as i64));
        }
    }
}

impl Ask {
    /// From then on, the calls behind it need not wait for it.
    pub(in super::super) fn overdue_at(now: Moment) -> Moment {
        now + LONGEST_ROUND_TRIP + HORIZON
    }

    /// Each part comes with the calls that wait for it. It may be dropped only after their locks.
    pub(in super::super) fn send<'a, 'b: 'a>(
        parts: impl Iterator<Item = (&'a mut Part<'b>, u64)>,
        cost: u32,
        patience: Duration,
        now: Moment,
    ) -> Self {
        let (mut entries, mut asked, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        for (part, waiting) in parts {
            let (limit, key, own) =
                (Arc::clone(part.limit), part.key.clone(), part.rate.tokens(cost));
            if !part.must_ask(cost) {
                part.take(cost, true, now);
                taken.push(Held { limit, key, tokens: own.into(), own });
                continue;
            }
            let demand = part.state.shared().leases.with_any(key.as_ref(), |lease| {
                lease.give_back();
                lease.asking_until = Self::overdue_at(now);
                lease.demand(own, waiting, now)
            });
            entries.push(part.state.entry(key.as_ref(), Some(demand), now));
            asked.push((limit, key));
        }
        let (sender, answer) = oneshot::channel();
        let limits = Vec::from_iter(asked.iter().map(|(limit, _)| Arc::clone(limit)));
        link::spawn(async move { _ = sender.send(round_trip(limits, entries, patience).await) });
        Self { answer, granted: Vec::new(), taken, asked }
    }

    pub(in super::super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.answer.is_terminated() {
            self.granted = ready!(Pin::new(&mut self.answer).poll(cx)).unwrap_or_default();
        }
        Poll::Ready(())
    }

    /// After `poll`, for a call that may start. Says whether it has its tokens.
    pub(in super::super) fn accept(mut self) -> bool {
        if self.granted.is_empty() {
            return false;
        }
        self.taken.iter_mut().for_each(|held| held.tokens = 0);
        for Held { limit, key, tokens, own } in &mut self.granted {
            let left = mem::take(tokens) - u64::from(*own);
            limit.locked(|state, now, _| {
                state.shared().change(limit, key.as_ref(), |lease| lease.renew(left, now));
            });
        }
        true
    }
}

impl Drop for Ask {
    fn drop(&mut self) {
        for (limit, key) in &self.asked {
            limit.locked(|state, _, woken| {
                let leases = &mut state.shared().leases;
                leases.with_any(key.as_ref(), |lease| lease.asking_until = Moment::LONG_AGO);
                state.buckets.with_any(key.as_ref(), |bucket| bucket.wake_first(woken));
            });
        }
    }
}

async fn round_trip(limits: Vec<Arc<Limit>>, entries: Vec<Entry>, patience: Duration) -> Vec<Held> {
    let replies = link::exchange(&entries, patience).await.unwrap_or_default();
    let (mut granted, mut wait) = (Vec::new(), Duration::ZERO);
    for ((limit, entry), reply) in limits.into_iter().zip(entries).zip(replies) {
        limit.hear(&entry, &reply, (reply.calls == 0).then(|| gap(&entry, reply.wait)));
        if let Some(demand) = entry.demand.filter(|_| reply.calls > 0) {
            let tokens = reply.calls * u64::from(demand.tokens);
            granted.push(Held { limit, key: entry.key, tokens, own: demand.tokens });
            wait = reply.wait;
        }
    }
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    granted
}

/// When to ask again for tokens that are due after `wait`.
fn gap(Entry { rate, demand, .. }: &Entry, wait: Duration) -> Duration {
    let mut gap = wait.saturating_sub(LEASE);
    if let Some(Demand { tokens, .. }) = demand.filter(|_| rate.is_weighted) {
        // Others' refunds bring its turn forward. It has to notice before the burst overflows, but
        // need not keep asking through a long pause.
        gap = gap.min((rate.to_spare(tokens) / 2).max(rate.times(tokens) / 8).max(wait / 32));
    }
    gap.clamp(SHORTEST_GAP, LONGEST_GAP)
}
