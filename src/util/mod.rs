//! Small tools that know nothing of executors, jobs or promises.

pub(crate) mod chain;
pub(crate) mod coop;
pub(crate) mod nesting;
pub(crate) mod opaque;
pub(crate) mod runtime;
pub(crate) mod sync;
pub(crate) mod unwind;
pub(crate) mod wakers;
