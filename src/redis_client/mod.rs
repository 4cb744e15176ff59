//! Runs scripts on Redis, for whatever is shared between processes. It knows nothing of limits.
//!
//! Each file uses only those below it:
//!
//! - `quota.rs`: the public [`SharedQuota`], and the names of its keys.
//! - `connection.rs`: one [`Connection`] for each endpoint, which decides when Redis has failed.
//! - `session.rs`: connecting once.
//! - `endpoint.rs`: what the user's URL says.
//! - `failure.rs`: an error as it is logged.
//! - `silence.rs`: how long to wait for a reply.
//! - `runtime.rs`: the thread on which all of this runs.

mod connection;
mod endpoint;
mod failure;
mod quota;
mod runtime;
mod session;
mod silence;

pub use self::quota::SharedQuota;
pub(crate) use self::{
    connection::{Connection, Script},
    endpoint::Endpoint,
    failure::Failure,
    runtime::spawn,
    session::Topology,
};
