//! Middleware for reqwest: [`Middleware`] for a stack of the user's, and [`ClientPolicy`].
//!
//! The two share the rules about requests (`request.rs`), outcomes (`judge.rs`), extensions
//! (`extensions.rs`) and bodies (`body.rs`). To read the policy, start with `policy/layers.rs`.

mod body;
mod extensions;
mod fault;
mod judge;
mod middleware;
mod policy;
mod request;

pub use self::{
    fault::fault,
    middleware::Middleware,
    policy::{Attempts, ClientConfig, ClientPolicy, RetryEvent},
};
