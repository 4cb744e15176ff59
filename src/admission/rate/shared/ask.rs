//! One call's round trip to Redis.
//!
//! What Redis grants goes into the lease, so it serves the next call if this one is dropped. The call
//! takes what its other limits have at hand as it asks, or every call behind it would find the same
//! tokens and ask too. Those go back unless it starts.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::sync::oneshot;

use super::{
    HORIZON, LEASE, LONGEST_GAP, LONGEST_ROUND_TRIP,
    link::{self, Demand, Entry, Reply},
};
use crate::{
    Key,
    admission::rate::{limit::Limit, locked_limit::LockedLimit},
    time::Moment,
};

/// Behind a process that is late for its turn, it would else ask without a break.
const SHORTEST_GAP: Duration = Duration::from_millis(3);

pub(in super::super) struct Ask {
    /// It comes at once, or else when the tokens are due.
    answer: oneshot::Receiver<bool>,
    is_granted: bool,
    asked: Vec<Tokens>,
    taken: Vec<Tokens>,
}

/// What the call needs of one limit.
struct Tokens {
    limit: Arc<Limit>,
    key: Option<Key>,
    count: u32,
}

impl Ask {
    /// From then on, the calls behind it need not wait for it.
    pub(in super::super) fn overdue_at(now: Moment) -> Moment {
        now + LONGEST_ROUND_TRIP + HORIZON
    }

    /// Each part comes with the calls that wait for it. It may be dropped only after their locks.
    pub(in super::super) fn send<'a, 'b: 'a>(
        parts: impl Iterator<Item = (&'a mut LockedLimit<'b>, u64)>,
        cost: u32,
        patience: Duration,
        now: Moment,
    ) -> Self {
        let (mut entries, mut asked, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        for (part, waiting) in parts {
            let (limit, count) = (Arc::clone(part.limit), part.rate.tokens(cost));
            let tokens = Tokens { limit, key: part.key.clone(), count };
            if part.must_ask(cost) {
                let (key, leases) = (part.key.as_ref(), &mut part.state.shared().leases);
                let demand = leases.with_any(key, |lease| lease.begin_to_ask(count, waiting, now));
                entries.push(part.state.entry(key, Some(demand), now));
                asked.push(tokens);
            } else {
                part.take(cost, true);
                taken.push(tokens);
            }
        }
        let (sender, answer) = oneshot::channel();
        let limits = Vec::from_iter(asked.iter().map(|tokens| Arc::clone(&tokens.limit)));
        link::spawn(async move { _ = sender.send(round_trip(&limits, &entries, patience).await) });
        Self { answer, is_granted: false, asked, taken }
    }

    pub(in super::super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.answer.is_terminated() {
            self.is_granted = ready!(Pin::new(&mut self.answer).poll(cx)) == Ok(true);
        }
        Poll::Ready(())
    }

    /// After `poll`, for a call that may start. Says whether it has all its tokens.
    pub(in super::super) fn accept(mut self) -> bool {
        if !self.is_granted {
            return false;
        }
        while let Some(tokens) = self.asked.pop() {
            let (limit, key) = (&tokens.limit, tokens.key.as_ref());
            let is_taken = limit.locked(|state, now, _| {
                state.rates.of(key, now).paused_until <= now
                    && state
                        .shared()
                        .change(limit, key, |lease| lease.spend_granted(tokens.count, now))
            });
            if !is_taken {
                return false;
            }
            self.taken.push(tokens);
        }
        self.taken.clear();
        true
    }
}

impl Drop for Ask {
    fn drop(&mut self) {
        for Tokens { limit, key, count } in &self.taken {
            limit.settle(key.as_ref(), -i64::from(*count));
        }
    }
}

/// Says whether the tokens are granted.
async fn round_trip(limits: &[Arc<Limit>], entries: &[Entry], patience: Duration) -> bool {
    let replies = link::exchange(entries, patience).await.unwrap_or_default();
    for (index, (limit, entry)) in limits.iter().zip(entries).enumerate() {
        let (reply, tokens) = (replies.get(index), entry.demand.map_or(0, |it| it.tokens));
        limit.hear(entry, reply, |lease, now| {
            lease.end_asking(tokens, reply.map_or(now, |reply| now + gap(entry, reply)));
            if let Some(Reply { calls: calls @ 1.., wait, .. }) = reply {
                lease.renew(calls * u64::from(tokens), now + *wait);
            }
        });
    }
    let Some(Reply { calls: 1.., wait, .. }) = replies.first() else { return false };
    if !wait.is_zero() {
        tokio::time::sleep(*wait).await;
    }
    true
}

/// When to ask again.
fn gap(Entry { link, rate, demand, .. }: &Entry, reply: &Reply) -> Duration {
    if reply.calls > 0 {
        return reply.wait;
    }
    let mut gap = reply.wait.saturating_sub(LEASE + link.round_trip());
    if let Some(Demand { tokens, .. }) = demand.filter(|_| rate.is_weighted) {
        // Others' refunds bring its turn forward. It has to notice before the burst overflows, but
        // need not keep asking through a long pause.
        gap = gap.min(
            (rate.time_for_tokens(rate.spare_tokens(tokens)) / 2)
                .max(rate.time_for_tokens(tokens) / 8)
                .max(reply.wait / 32),
        );
    }
    gap.clamp(SHORTEST_GAP, LONGEST_GAP)
}
