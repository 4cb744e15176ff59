//! Small tools that know nothing of calls, jobs or promises.

mod burst;
pub(crate) mod chain;
pub(crate) mod coop;
mod impls;
pub(crate) mod nesting;
mod rare;
pub(crate) mod runtime;
mod scoped;
pub(crate) mod setting;
mod sync;
pub(crate) mod unwind;
mod wakers;

pub(crate) use self::{
    burst::{Slab, shrink_map, smaller_capacity},
    chain::{Chain, Then},
    impls::{clone_fields, opaque_debug, polled_after_completion},
    rare::Rare,
    scoped::{Restore, Scoped, scoped},
    sync::{Mutex, MutexGuard, atomic, per_thread, wake},
    unwind::emit,
    wakers::{WakerId, Wakers},
};
