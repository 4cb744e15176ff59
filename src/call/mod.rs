//! What every call has, whichever layers it passes: its context, its count in the executor's
//! lifecycle, and its way into a tower service.

pub(crate) mod cancel;
pub(crate) mod context;
mod dispatch;
mod key;
mod last_check;
mod lifecycle;
pub(crate) mod options;
mod request;
mod signal;
mod span;

pub(crate) use self::{
    context::UserFuture,
    dispatch::Dispatch,
    last_check::LastCheck,
    lifecycle::{InFlight, Lifecycle, OnShutdown},
    options::Carried,
    request::RequestFor,
    signal::{Refusal, Signal},
    span::{InSpan, TaskSpan, in_span},
};
pub use self::{key::Key, options::Options};
