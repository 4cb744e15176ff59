//! What a shared limit keeps besides its buckets, and how it reaches its driver.
//!
//! Every method runs under the limit's lock. `L` is the limit, which this file need not know.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use super::{
    lease::Lease,
    message::{BucketId, Message, Request, RequestPart, Sender},
    script::{Member, PauseScope},
};
use crate::{
    Key,
    admission::{
        PerKey,
        rate::{bucket::Bucket, queue::WakeList, rates::Rate, source::TokenSource},
    },
    time::Moment,
};

pub(in crate::admission::rate) struct SharedState<L> {
    pub(super) member: Arc<Member>,
    limit: Weak<L>,
    driver: Sender<L>,
    /// Whether the local buckets stand in for Redis.
    pub(super) is_down: bool,
    /// When the rate or the burst of any key was last set.
    pub(super) settings_since: Moment,
}

impl<L> SharedState<L> {
    pub(super) fn new(member: Arc<Member>, limit: &Arc<L>, driver: Sender<L>) -> Self {
        let limit = Arc::downgrade(limit);
        Self { member, limit, driver, is_down: false, settings_since: Moment::now() }
    }

    /// Returns the rate that applies to `key`, whose configured one is `rate`, and where its tokens
    /// come from.
    pub(in crate::admission::rate) fn rate_and_source(
        &self,
        buckets: &mut PerKey<Bucket>,
        key: Option<&Key>,
        rate: Rate,
        now: Moment,
    ) -> (Rate, TokenSource) {
        if self.is_down {
            return (self.fallback_rate(rate, now), TokenSource::Local);
        }
        // A new key gets no bucket here, since there may be no room for it.
        let view = buckets.with_existing(key, |bucket| {
            self.lapse(bucket, rate, now);
            self.change_lease(key, bucket, now, |lease| lease.view(now))
        });
        (rate, TokenSource::Redis(view.unwrap_or_else(|| Lease::default().view(now))))
    }

    /// Returns this process's share of `rate`.
    fn fallback_rate(&self, mut rate: Rate, now: Moment) -> Rate {
        /// With a share of 0 there are no tokens. Waiting calls are woken when Redis is back.
        const EXPECTED_OUTAGE: Duration = Duration::from_millis(500);
        let share = self.member.quota.share();
        match Duration::try_from_secs_f64(rate.interval.as_secs_f64() / share) {
            Ok(interval) => rate.interval = interval,
            Err(_) => rate.paused_until = rate.paused_until.max(now + EXPECTED_OUTAGE),
        }
        rate.burst = rate.burst.map(|burst| self.share_of(burst));
        rate
    }

    fn share_of(&self, burst: u32) -> u32 {
        ((f64::from(burst) * self.member.quota.share()) as u32).max(1)
    }

    /// Takes the tokens that are too old out of the bucket's lease.
    ///
    /// Calls that still wait then have been held up by their runtime. They keep as much as a local limit
    /// of this process's share would let them start, or on a runtime that is always late none would.
    pub(super) fn lapse(&self, bucket: &mut Bucket, rate: Rate, now: Moment) {
        let cost = bucket.queue.as_mut().and_then(|queue| queue.cost_of_first());
        let kept = match cost {
            Some(cost) if rate.paused_until <= now => {
                rate.tokens(cost).max(self.share_of(rate.burst.unwrap_or(1)))
            }
            _ => 0,
        };
        bucket.lease().lapse(rate.interval, kept.into(), now);
    }

    /// Changes the bucket's lease, and makes sure that the driver comes for what that leaves to do.
    pub(super) fn change_lease<T>(
        &self,
        key: Option<&Key>,
        bucket: &mut Bucket,
        now: Moment,
        change: impl FnOnce(&mut Lease) -> T,
    ) -> T {
        let output = change(bucket.lease());
        self.schedule_flush(key, bucket, now);
        output
    }

    /// Makes sure that the driver comes for the bucket's unreported changes and unused tokens.
    pub(in crate::admission::rate) fn schedule_flush(
        &self,
        key: Option<&Key>,
        bucket: &mut Bucket,
        now: Moment,
    ) {
        let has_waiter = bucket.queue.is_some();
        if let Some(at) = bucket.lease().schedule_flush(has_waiter, now) {
            self.send(at, Message::Flush(self.bucket_id(key)));
        }
    }

    /// Undoes [`Lease::spend`].
    pub(in crate::admission::rate) fn put_back(
        &self,
        key: Option<&Key>,
        bucket: &mut Bucket,
        tokens: u32,
        now: Moment,
    ) {
        self.change_lease(key, bucket, now, |lease| lease.put_back(tokens));
    }

    /// Reports a charge, or a refund if `tokens` is negative.
    pub(in crate::admission::rate) fn settle(
        &self,
        key: Option<&Key>,
        bucket: &mut Bucket,
        tokens: i64,
        now: Moment,
    ) {
        if !self.is_down {
            self.change_lease(key, bucket, now, |lease| lease.settle(tokens));
        }
    }

    pub(in crate::admission::rate) fn pause(&self, scope: PauseScope, until: Option<Moment>) {
        if !self.is_down {
            self.send(Moment::LONG_AGO, Message::Pause { limit: self.limit(), scope, until });
        }
    }

    /// Handles a new rate or burst of the whole limit.
    pub(in crate::admission::rate) fn change_settings(
        &mut self,
        buckets: &mut PerKey<Bucket>,
        is_slower: bool,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        self.settings_since = now;
        buckets.for_each(|key, bucket| {
            self.apply_new_settings(key, bucket, is_slower, now, wake_list);
        });
    }

    /// Handles a change of one key's settings.
    pub(in crate::admission::rate) fn change_settings_of(
        &mut self,
        buckets: &mut PerKey<Bucket>,
        key: Option<&Key>,
        [old, new]: [Rate; 2],
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        if !new.refills_like(old) {
            self.settings_since = now;
        } else if new.paused_until >= old.paused_until {
            // A longer pause holds calls back by itself, and what Redis has said is still true.
            return;
        }
        buckets.with_existing(key, |bucket| {
            self.apply_new_settings(key, bucket, new.interval > old.interval, now, wake_list);
        });
    }

    /// Makes the bucket's first waiter ask again, since what Redis has said is out of date.
    pub(super) fn apply_new_settings(
        &self,
        key: Option<&Key>,
        bucket: &mut Bucket,
        is_slower: bool,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        // Redis learns a higher rate with the next request. A lower one cannot wait for that, since the
        // key would expire at the old rate, and its debt with it.
        let must_report = is_slower && bucket.full_at() > now && !self.is_down;
        self.change_lease(key, bucket, now, |lease| lease.note_new_settings(must_report));
        bucket.wake_first(wake_list);
    }

    /// Adds the bucket to a request.
    pub(in crate::admission::rate) fn add_to_request(
        &self,
        request: &mut Request<L>,
        key: Option<&Key>,
        bucket: &mut Bucket,
        waiting_in_layer: u64,
    ) {
        bucket.lease().begin_request(request.id);
        request.parts.push(RequestPart { bucket: self.bucket_id(key), waiting_in_layer });
    }

    /// Sends a request. All its limits have this driver.
    pub(in crate::admission::rate) fn ask(&self, request: Request<L>) {
        self.send(Moment::LONG_AGO, Message::Ask(request));
    }

    fn bucket_id(&self, key: Option<&Key>) -> BucketId<L> {
        BucketId { limit: self.limit(), key: key.cloned() }
    }

    /// A message keeps its limit alive, so a charge reaches Redis even if its layer is dropped at once.
    fn limit(&self) -> Arc<L> {
        self.limit.upgrade().expect("whoever holds a limit's lock has that limit")
    }

    fn send(&self, at: Moment, message: Message<L>) {
        // The driver runs for as long as it has a sender.
        let _ = self.driver.send((at, message));
    }
}
