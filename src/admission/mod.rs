//! The wait queue, and the limits in front of it.

mod groups;
mod limiter;
mod list;
mod per_key;
mod permit;
mod rate;
mod shed;
mod wait_queue;
mod waiter_registry;
mod waiting_per_key;

pub use self::permit::Permit;
#[cfg(feature = "http")]
pub(crate) use self::{limiter::OpenStream, rate::Balance};
pub(crate) use self::{
    limiter::{Limiter, Reservation},
    list::EntryId,
    per_key::{Expires, PerKey},
    rate::{Feedback, RateLimiter, SentCall, TokenWait},
    shed::Shed,
    wait_queue::WaitQueue,
    waiter_registry::{RegisteredWaiter, WaiterRegistry},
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
