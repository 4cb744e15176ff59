//! The times that the processes of a quota have to agree on.
//!
//! Together they give the documented bound. Tokens are used at most [`LEASE_LIFETIME`] after they were
//! due, and at most [`lease_length`] before. So a span admits the calls of 50 ms and two round trips
//! more than its length allows, at most.

use std::time::Duration;

use crate::admission::rate::source::HORIZON;

/// The calls of one lease start together, so it has the tokens of only so much time.
pub(super) const SHORTEST_LEASE: Duration = Duration::from_millis(10);

/// How long a leased token can be used after it was due.
pub(super) const LEASE_LIFETIME: Duration = Duration::from_millis(40);

/// A process that waits asks again at least this often, since a pause may end early, and to show that
/// it is alive. An older reply refuses no call.
pub(super) const LONGEST_GAP: Duration = Duration::from_secs(1);

/// How long before its turn a request should reach Redis. It is within [`HORIZON`].
pub(super) const LEAD: Duration = Duration::from_millis(15);

/// A process asks for its next lease when it has used the last, so that has to outlast a round trip.
pub(super) fn lease_length(round_trip: Duration) -> Duration {
    SHORTEST_LEASE.max(2 * round_trip)
}

/// Returns how far ahead Redis grants tokens: those for which another request would come too late.
pub(super) fn horizon(round_trip: Duration) -> Duration {
    HORIZON + round_trip
}
