//! The one waiting line, and the limits in front of it.

mod groups;
mod limiter;
mod line;
mod list;
mod per_key;
mod permit;
mod rate;
mod roster;
mod shed;
mod waiting_per_key;

pub use self::permit::Permit;
#[cfg(feature = "redis")]
pub use self::rate::SharedQuota;
pub(crate) use self::{
    limiter::{Claim, Limiter},
    line::Line,
    list::EntryId,
    per_key::{Expires, PerKey},
    rate::{RateLimiter, TokenWait},
    roster::{Listed, Roster},
    shed::Shed,
    waiting_per_key::WaitingPerKey,
};
use crate::util::emit;

/// Whether one more fits under a limit, where `None` is unlimited.
#[inline]
pub(crate) fn has_room(used: usize, limit: Option<usize>) -> bool {
    limit.is_none_or(|limit| used < limit)
}

pub(crate) fn warn_if_paused(part: &'static str, limit: Option<usize>) {
    if limit == Some(0) {
        emit!(warn, part, "built with a limit of 0: nothing runs until the limit is raised");
    }
}
