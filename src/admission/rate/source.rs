//! Where a call's tokens come from: the local bucket, or Redis.

use std::time::Duration;

use crate::time::Moment;

/// Redis grants tokens that are due this soon, so that a round trip leaves no gap between leases.
pub(super) const HORIZON: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub(super) enum TokenSource {
    /// The local bucket. It also stands in for Redis during an outage.
    Local,
    /// Redis, through this process's lease. The local bucket only mirrors the one in Redis.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    Redis(LeaseView),
}

/// What a call needs to know of its key's lease: the tokens that Redis has granted to this process.
#[derive(Clone, Copy)]
pub(super) struct LeaseView {
    /// The tokens that are left, or `None` if there is no lease.
    pub(super) tokens: Option<u64>,
    /// When the leased tokens may first be used.
    pub(super) from: Moment,
    pub(super) request: RequestStatus,
    /// Whether the lease took much longer than a round trip to come, as behind a slow connect.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(super) was_slow: bool,
    /// Whether Redis has replied recently enough for the local bucket to predict ready times.
    pub(super) trusts_mirror: bool,
}

/// How far the request for a key's next lease has got. `tokens` are those for each call.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(super) enum RequestStatus {
    /// Nobody has asked.
    Idle,
    /// The driver has it, and wakes the first waiter when Redis has replied.
    Sent,
    /// Redis has reserved a turn. The driver asks again, and wakes the first waiter at each reply.
    Reserved { tokens: u32 },
    /// Redis had too few tokens, and the first waiter has to ask again itself.
    Denied { tokens: u32, retry_at: Moment },
}

impl LeaseView {
    pub(super) fn covers(&self, tokens: u32) -> bool {
        self.tokens.is_some_and(|left| left >= tokens.into())
    }

    /// Returns when a call that is first can take these tokens, or may ask Redis for them. Returns
    /// `None` if it has to wait for the driver.
    pub(super) fn due(&self, needed: u32, now: Moment) -> Option<Moment> {
        // A call that is cheaper than the last one asks at once, since Redis may have enough for it.
        match self.request {
            _ if self.covers(needed) => Some(self.from),
            RequestStatus::Sent => None,
            RequestStatus::Reserved { tokens } if needed >= tokens => None,
            RequestStatus::Denied { tokens, retry_at } if needed >= tokens => Some(retry_at),
            _ => Some(now),
        }
    }
}
