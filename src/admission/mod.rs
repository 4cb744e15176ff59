//! The one waiting line, and the limits in front of it.

mod groups;
mod limiter;
mod line;
mod list;
mod per_key;
mod rate;
mod shed;

use std::collections::HashMap;

use slab::Slab;

pub(crate) use self::{
    limiter::{Limiter, Permit},
    line::Line,
    list::EntryId,
    per_key::{Expires, PerKey},
    rate::{RateLimiter, TokenWait},
    shed::Shed,
};
use crate::{Key, util::emit};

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

const RETAINED_ENTRIES: usize = 4096;

/// Gives back the memory of a large burst of keys as they go.
fn release_map_burst<V>(map: &mut HashMap<Key, V>) {
    if map.capacity() > RETAINED_ENTRIES.max(8 * map.len()) {
        map.shrink_to(2 * map.len());
    }
}

/// Gives back the memory of a large burst once it is over.
#[inline]
pub(crate) fn release_burst<T>(slab: &mut Slab<T>) {
    if slab.is_empty() && slab.capacity() > RETAINED_ENTRIES {
        *slab = Slab::new();
    }
}
