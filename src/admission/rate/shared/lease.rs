//! The tokens of one key that this process has from Redis, or owes to it.
//!
//! This is plain data in the key's bucket, under its limit's lock.
//!
//! Invariants:
//! 1. While `status` is `Sent` or `Reserved`, the driver has the request `request_id`. It drops any
//!    other request for this key.
//! 2. While anything is unreported, or tokens are left other than those of a call that waits, the
//!    driver has a flush for `flush_at`. Whoever changes a lease or leaves its queue restores this with
//!    [`Lease::schedule_flush`].

use std::{mem, time::Duration};

use super::{
    script::Demand,
    timing::{LEASE_LIFETIME, LONGEST_GAP},
};
use crate::{
    admission::rate::{
        rates::Rate,
        source::{LeaseView, RequestStatus},
    },
    time::Moment,
};

/// The charges and refunds of one key are added up for so long.
const FLUSH_INTERVAL: Duration = Duration::from_millis(10);

pub(in crate::admission::rate) struct Lease {
    status: RequestStatus,
    request_id: u64,
    /// The tokens that are left, or `None` once the lease has ended.
    tokens: Option<u64>,
    tokens_per_call: u32,
    /// When the first token is due.
    from: Moment,
    /// When the last token lapses.
    ends: Moment,
    /// When the bucket in Redis would have overflowed without this lease. Tokens that were given back
    /// after that would be extra ones.
    refilled_at: Moment,
    /// The calls that have used this lease.
    served: u32,
    /// Whether calls were still waiting for tokens that had long been due, as on a blocked runtime.
    is_late: bool,
    /// See [`LeaseView::was_slow`].
    was_slow: bool,
    /// When the mirror was last set from a reply.
    replied_at: Moment,
    /// Charges less refunds that Redis has not been sent.
    unsent: i64,
    /// Whether Redis has yet to be sent a lower rate.
    has_new_rate: bool,
    flush_at: Moment,
    flushed_at: Moment,
    /// When the mirror would have been full, if no tokens had been taken during the current outage.
    pub(super) full_before_outage: Moment,
}

impl Default for Lease {
    fn default() -> Self {
        Self {
            status: RequestStatus::Idle,
            request_id: 0,
            tokens: None,
            tokens_per_call: 0,
            from: Moment::LONG_AGO,
            ends: Moment::LONG_AGO,
            refilled_at: Moment::LONG_AGO,
            served: 0,
            is_late: false,
            was_slow: false,
            replied_at: Moment::LONG_AGO,
            unsent: 0,
            has_new_rate: false,
            flush_at: Moment::NEVER,
            flushed_at: Moment::LONG_AGO,
            full_before_outage: Moment::LONG_AGO,
        }
    }
}

impl Lease {
    /// Returns when it no longer differs from a new one.
    pub(in crate::admission::rate) fn expires_at(&self) -> Moment {
        match self.status {
            _ if self.tokens > Some(0) || self.has_news() => Moment::NEVER,
            RequestStatus::Sent | RequestStatus::Reserved { .. } => Moment::NEVER,
            RequestStatus::Denied { retry_at, .. } => retry_at.max(self.ends),
            RequestStatus::Idle => self.ends,
        }
    }

    pub(super) fn view(&self, now: Moment) -> LeaseView {
        LeaseView {
            tokens: self.tokens,
            from: self.from,
            request: self.status,
            was_slow: self.was_slow,
            trusts_mirror: now < self.replied_at + LONGEST_GAP,
        }
    }

    /// Takes out the tokens that have been due for too long, apart from those that are `kept` for
    /// calls that wait.
    pub(super) fn lapse(&mut self, interval: Duration, kept: u64, now: Moment) {
        let Some(tokens) = self.tokens.filter(|_| now >= self.from + LEASE_LIFETIME) else {
            return;
        };
        self.is_late |= kept > 0 && tokens > 0;
        // Tokens that were taken ahead of their time are due one by one, and lapse in the same way.
        let fresh = self.ends.since(now).as_nanos().div_ceil(interval.as_nanos().max(1));
        let left = tokens.min(u64::try_from(fresh).unwrap_or(u64::MAX).max(kept));
        self.give_back(tokens - left, now);
        self.tokens = (now < self.ends || kept > 0).then_some(left);
    }

    fn give_back(&mut self, tokens: u64, now: Moment) {
        if now < self.refilled_at {
            self.unsent = self.unsent.saturating_sub_unsigned(tokens);
        }
    }

    fn end(&mut self, now: Moment) {
        let left = self.tokens.take().unwrap_or(0);
        self.give_back(left, now);
    }

    /// Takes one call's tokens. The lease must cover them.
    pub(in crate::admission::rate) fn spend(&mut self, tokens: u32) {
        self.tokens = self.tokens.map(|left| left - u64::from(tokens));
        self.served = self.served.saturating_add(1);
    }

    /// Puts back the tokens of a call that did not start after all.
    pub(super) fn put_back(&mut self, tokens: u32) {
        self.tokens = Some(self.tokens.unwrap_or(0) + u64::from(tokens));
        self.served = self.served.saturating_sub(1);
    }

    /// Notes a charge for Redis, or a refund if `tokens` is negative.
    pub(super) fn settle(&mut self, tokens: i64) {
        self.unsent = self.unsent.saturating_add(tokens);
    }

    pub(super) fn unsent(&self) -> i64 {
        self.unsent
    }

    pub(super) fn begin_request(&mut self, id: u64) {
        self.status = RequestStatus::Sent;
        self.request_id = id;
    }

    /// Returns whether the request `id` is still the one to serve. See invariant 1.
    pub(super) fn has_request(&self, id: u64) -> bool {
        self.request_id == id
            && matches!(self.status, RequestStatus::Sent | RequestStatus::Reserved { .. })
    }

    pub(super) fn set_status(&mut self, status: RequestStatus) {
        self.status = status;
    }

    /// Lets the first waiter ask at once, since its turn may have come forward.
    pub(super) fn ask_again(&mut self) {
        if self.status != RequestStatus::Sent {
            self.status = RequestStatus::Idle;
        }
    }

    /// Ends the current lease, and returns the size of the next.
    pub(super) fn demand(&mut self, tokens: u32, waiting: u64, now: Moment) -> Demand {
        self.end(now);
        let served = u64::from(self.served);
        let wanted = if self.is_late {
            // Most of the calls that wait would miss this lease too, and others could use the tokens.
            2 * served
        } else if now < self.ends {
            // Callers that loop never show as waiting all at once, so a lease that was used up grows.
            waiting.max(2 * served)
        } else {
            waiting.max(served)
        };
        Demand { tokens, waiting, wanted }
    }

    /// Starts the next lease.
    pub(super) fn grant(&mut self, grant: Grant, rate: Rate, now: Moment) {
        let Grant { calls, tokens, from, full_at, was_slow } = grant;
        self.end(now);
        let total = calls * u64::from(tokens);
        let burst = rate.burst.unwrap_or(1);
        let last_call_due = full_at.minus(burst.max(tokens), rate.interval).max(from);
        self.status = RequestStatus::Idle;
        self.tokens = Some(total);
        self.tokens_per_call = tokens;
        self.from = from;
        self.ends = last_call_due + LEASE_LIFETIME;
        self.refilled_at =
            from.plus(burst.max(total.try_into().unwrap_or(u32::MAX)), rate.interval);
        self.served = 0;
        self.is_late = false;
        self.was_slow = was_slow;
    }

    pub(super) fn note_reply(&mut self, now: Moment) {
        self.replied_at = now;
    }

    /// Forgets what Redis has said under the old settings. If `must_report` is set, Redis is sent the
    /// new ones even if no call asks.
    pub(super) fn note_new_settings(&mut self, must_report: bool) {
        self.ask_again();
        self.replied_at = Moment::LONG_AGO;
        self.has_new_rate |= must_report;
    }

    pub(super) fn has_news(&self) -> bool {
        self.unsent != 0 || self.has_new_rate
    }

    /// Returns the charges less the refunds, which count as sent from now on.
    pub(super) fn take_news(&mut self, now: Moment) -> i64 {
        if self.has_news() {
            self.flushed_at = now;
        }
        self.has_new_rate = false;
        mem::take(&mut self.unsent)
    }

    /// Returns the time of a flush that the driver has to be sent, if it has none that is early enough.
    pub(super) fn schedule_flush(&mut self, has_waiter: bool, now: Moment) -> Option<Moment> {
        let needed = if has_waiter { self.tokens_per_call } else { 0 };
        let at = if self.has_news() {
            now.max(self.flushed_at + FLUSH_INTERVAL)
        } else if self.tokens > Some(needed.into()) {
            // Tokens that are left after the end are kept for calls that wait, which may yet leave.
            if now < self.ends { self.ends } else { now + LONGEST_GAP }
        } else {
            return None;
        };
        if at >= self.flush_at {
            return None;
        }
        self.flush_at = at;
        Some(at)
    }

    /// Notes that the driver runs a flush. Returns `false` if an earlier one has taken its place.
    pub(super) fn begin_flush(&mut self, now: Moment) -> bool {
        let is_due = self.flush_at <= now;
        if is_due {
            self.flush_at = Moment::NEVER;
        }
        is_due
    }
}

/// What Redis has granted.
pub(super) struct Grant {
    pub(super) calls: u64,
    /// The tokens for each call.
    pub(super) tokens: u32,
    pub(super) from: Moment,
    /// When the bucket in Redis is full again.
    pub(super) full_at: Moment,
    pub(super) was_slow: bool,
}
