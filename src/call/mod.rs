//! What every call has, whichever layers it passes: its context, its count in the executor's
//! lifecycle, and its way into a tower service.

pub(crate) mod cancel;
pub(crate) mod context;
pub(crate) mod dispatch;
pub(crate) mod lifecycle;
pub(crate) mod request;
pub(crate) mod span;
