//! The one waiting line, and the limits in front of it.

mod limiter;
mod line;
mod list;

use slab::Slab;

pub(crate) use self::{
    limiter::{Limiter, Permit},
    line::Line,
    list::EntryId,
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

/// Gives back the memory of a large burst once it is over.
#[inline]
pub(crate) fn release_burst<T>(slab: &mut Slab<T>) {
    const RETAINED_ENTRIES: usize = 4096;
    if slab.is_empty() && slab.capacity() > RETAINED_ENTRIES {
        *slab = Slab::new();
    }
}
