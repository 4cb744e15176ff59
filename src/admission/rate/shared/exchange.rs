//! The two halves of a round trip: from a message to an operation for the script, and from its replies
//! back to the leases.
//!
//! Both run on the driver, and lock one limit at a time.

use std::{sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{
    lease::Grant,
    message::{BucketId, Message, Request},
    script::{Demand, Entry, Operation, Outcome, Reply},
    state::SharedState,
    timing::{LEAD, LEASE_LIFETIME, LONGEST_GAP},
};
use crate::{
    admission::rate::{
        bucket::Bucket,
        limit::{Limit, LimitState},
        queue::WakeList,
        rates::Rate,
        source::RequestStatus,
    },
    time::Moment,
};

/// Behind a process that is late for its turn, a request would otherwise repeat without a break.
const SHORTEST_GAP: Duration = Duration::from_millis(3);

impl Message<Limit> {
    /// Returns the limits that it is about.
    pub(super) fn limits(&self) -> SmallVec<[&Arc<Limit>; 2]> {
        match self {
            Self::Ask(request) => request.parts.iter().map(|part| &part.bucket.limit).collect(),
            Self::Flush(BucketId { limit, .. }) | Self::Pause { limit, .. } => {
                SmallVec::from_iter([limit])
            }
        }
    }

    /// Returns what to send for it, or `None` if there is nothing any more.
    pub(super) fn prepare(&self) -> Option<Operation> {
        match self {
            Self::Ask(request) => {
                let operation = prepare_request(request);
                if operation.is_none() {
                    self.abandon();
                }
                operation
            }
            Self::Flush(bucket) => prepare_flush(bucket),
            Self::Pause { limit, scope, until } => {
                let state = limit.state.lock();
                let shared = state.shared.as_ref().filter(|shared| !shared.is_down)?;
                let member = Arc::clone(&shared.member);
                Some(Operation::Pause { member, scope: scope.clone(), until: *until })
            }
        }
    }

    /// Applies the replies to its `entries`. Returns when to send it again, if at all.
    pub(super) fn apply(
        &self,
        entries: &[Entry],
        replies: &[Reply],
        round_trip: Duration,
    ) -> Option<Moment> {
        match self {
            Self::Ask(request) => return apply_to_request(request, entries, replies, round_trip),
            Self::Flush(bucket) => apply_to_flush(bucket, &entries[0], replies[0]),
            Self::Pause { .. } => {}
        }
        None
    }

    /// Ends it without a reply, so that the calls that wait for it look for their tokens again.
    pub(super) fn abandon(&self) {
        let Self::Ask(request) = self else { return };
        for part in &request.parts {
            LockedBucket::run(&part.bucket, |locked| {
                if locked.bucket.lease().has_request(request.id) {
                    locked.bucket.lease().set_status(RequestStatus::Idle);
                    locked.bucket.wake_first(locked.wake_list);
                }
            });
        }
    }
}

/// Returns `None` if nobody waits for the request any more, or a newer one has replaced it.
fn prepare_request(request: &Request<Limit>) -> Option<Operation> {
    let mut entries = SmallVec::new();
    // The call that asked may have left, so this is the cost of the one that is first now.
    let mut cost = None;
    for part in &request.parts {
        let entry = LockedBucket::run(&part.bucket, |locked| {
            let LockedBucket { shared, bucket, rate, now, .. } = locked;
            if shared.is_down || !bucket.lease().has_request(request.id) {
                return None;
            }
            cost = cost.or_else(|| bucket.queue.as_mut()?.cost_of_first());
            let tokens = rate.tokens(cost?);
            let waiting = bucket.ahead(None, i32::MIN).calls.max(part.waiting_in_layer);
            // Nobody may replace it while it is under way, or a grant could be lost.
            bucket.lease().set_status(RequestStatus::Sent);
            let demand = bucket.lease().demand(tokens, waiting, *now);
            Some(locked.entry(Some(demand)))
        });
        let Some(entry) = entry else {
            // What the earlier buckets had to report was taken from them, and is not sent after all.
            for (part, entry) in request.parts.iter().zip(&entries) {
                let Entry { key, settled, .. } = entry;
                LockedBucket::run(&part.bucket, |locked| {
                    locked.shared.settle(key.as_ref(), locked.bucket, *settled, locked.now);
                });
            }
            return None;
        };
        entries.push(entry);
    }
    Some(Operation::Take { entries, patience: request.patience })
}

fn prepare_flush(id: &BucketId<Limit>) -> Option<Operation> {
    LockedBucket::run(id, |locked| {
        if !locked.bucket.lease().begin_flush(locked.now) {
            return None;
        }
        locked.shared.lapse(locked.bucket, locked.rate, locked.now);
        let entry = locked.bucket.lease().has_news().then(|| locked.entry(None));
        // If tokens are left, this schedules the next flush.
        locked.shared.schedule_flush(id.key.as_ref(), locked.bucket, locked.now);
        let entry = entry.filter(|_| !locked.shared.is_down)?;
        Some(Operation::Take { entries: [entry].into(), patience: Duration::ZERO })
    })
}

fn apply_to_request(
    request: &Request<Limit>,
    entries: &[Entry],
    replies: &[Reply],
    round_trip: Duration,
) -> Option<Moment> {
    let is_reserved = |reply: &Reply| reply.outcome == Outcome::Reserved;
    let renews = request.is_complete && replies.iter().all(is_reserved);
    let mut renew_at = Moment::LONG_AGO;
    // The call waits for the first bucket. That comes last, so the call then finds all its leases.
    for ((part, entry), reply) in request.parts.iter().zip(entries).zip(replies).rev() {
        let tokens = entry.demand.map_or(0, |demand| demand.tokens);
        LockedBucket::run(&part.bucket, |locked| {
            let LockedBucket { shared, now, .. } = *locked;
            shared.change_lease(entry.key.as_ref(), locked.bucket, now, |lease| {
                if let Outcome::Granted { calls } = reply.outcome {
                    let (from, full_at) = (now + reply.wait, now + reply.full_in);
                    // Tokens of other limits that the call has held for longer would break the bound.
                    let was_slow = now.since(request.made_at) > LEASE_LIFETIME + 2 * round_trip;
                    let grant = Grant { calls, tokens, from, full_at, was_slow };
                    return lease.grant(grant, entry.rate, now);
                }
                let retry_at = now + gap(entry.rate, tokens, reply.wait, round_trip);
                renew_at = renew_at.max(retry_at);
                lease.set_status(if renews {
                    RequestStatus::Reserved { tokens }
                } else {
                    RequestStatus::Denied { tokens, retry_at }
                });
            });
            locked.mirror(entry, *reply);
        });
    }
    renews.then_some(renew_at)
}

fn apply_to_flush(id: &BucketId<Limit>, entry: &Entry, reply: Reply) {
    LockedBucket::run(id, |locked| {
        if entry.settled < 0 {
            locked.bucket.lease().ask_again();
        }
        locked.mirror(entry, reply);
    });
}

/// Returns how long to sleep before asking again for `tokens` that are due after `wait`.
fn gap(rate: Rate, tokens: u32, wait: Duration, round_trip: Duration) -> Duration {
    let mut gap = wait.saturating_sub(LEAD + round_trip);
    if rate.is_weighted {
        // The refunds of others bring its turn forward. It has to notice before the burst overflows, or
        // with no room in the burst, within a small part of its own price. But it need not keep asking
        // through a long pause.
        let until_overflow = rate.time_for_tokens(rate.spare_tokens(tokens));
        gap = gap.min((until_overflow / 2).max(rate.time_for_tokens(tokens) / 8).max(wait / 32));
    }
    gap.clamp(SHORTEST_GAP, LONGEST_GAP)
}

/// One bucket of a shared limit, with that limit's lock held.
struct LockedBucket<'a> {
    id: &'a BucketId<Limit>,
    shared: &'a SharedState<Limit>,
    bucket: &'a mut Bucket,
    /// The configured rate, also during an outage.
    rate: Rate,
    is_per_key: bool,
    now: Moment,
    wake_list: &'a mut WakeList,
}

impl LockedBucket<'_> {
    fn run<T>(id: &BucketId<Limit>, f: impl FnOnce(&mut LockedBucket<'_>) -> T) -> T {
        id.limit.locked(|LimitState { rates, is_per_key, buckets, shared }, now, wake_list| {
            let shared = shared.as_deref().expect("only a shared limit sends messages");
            let rate = rates.of(id.key.as_ref(), now);
            let is_per_key = *is_per_key;
            buckets.with_any(id.key.as_ref(), |bucket| {
                f(&mut LockedBucket { id, shared, bucket, rate, is_per_key, now, wake_list })
            })
        })
    }

    /// Returns what to tell Redis about the bucket. Its charges and refunds then count as sent.
    fn entry(&mut self, demand: Option<Demand>) -> Entry {
        Entry {
            member: Arc::clone(&self.shared.member),
            key: self.id.key.clone(),
            rate: self.rate,
            settings_age: self.now.since(self.shared.settings_since),
            is_per_key: self.is_per_key,
            settled: self.bucket.lease().take_news(self.now),
            demand,
        }
    }

    /// Sets the local bucket to the one in Redis, and wakes the first waiter to look at it.
    fn mirror(&mut self, entry: &Entry, reply: Reply) {
        let Self { shared, bucket, rate, now, wake_list, .. } = self;
        if !rate.refills_like(entry.rate) {
            // The settings have changed during the round trip, so the reply is out of date.
            let is_slower = rate.interval > entry.rate.interval;
            bucket.mirror(*now + reply.full_in);
            bucket.change_interval(entry.rate.interval, rate.interval, *now, wake_list);
            return shared.apply_new_settings(
                entry.key.as_ref(),
                bucket,
                is_slower,
                *now,
                wake_list,
            );
        }
        if !shared.is_down {
            bucket.mirror(*now + reply.full_in);
            bucket.lease().note_reply(*now);
            let unsent = bucket.lease().unsent();
            bucket.settle(*rate, unsent, *now, wake_list);
        }
        bucket.wake_first(wake_list);
    }
}
