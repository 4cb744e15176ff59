//! The one waiting line, and the limits in front of it.

pub(crate) mod gate;
pub(crate) mod queue;
