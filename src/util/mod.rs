//! Small tools that know nothing of executors, jobs or promises.

mod burst;
pub(crate) mod chain;
pub(crate) mod coop;
pub(crate) mod nesting;
mod opaque;
pub(crate) mod runtime;
pub(crate) mod setting;
mod sync;
pub(crate) mod unwind;
mod wakers;

pub(crate) use self::{
    burst::{Slab, shrink_map, smaller_capacity},
    chain::{Chain, Then},
    coop::{Round, SetMember, Turns},
    opaque::{opaque_debug, polled_after_completion},
    sync::{Mutex, MutexGuard, atomic, per_thread, wake},
    unwind::emit,
    wakers::{WakerId, Wakers},
};
