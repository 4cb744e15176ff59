//! The layers on HTTP, with no glue.
//!
//! - [`ServerLayer`] puts a stack around a server's routes, and answers 429, 503 and 504 for it.
//! - With the feature `reqwest-013`, `Executor::into_middleware` puts one under a reqwest client.
//! - [`verdict`] judges a response, for any other client.

mod body;
#[cfg(feature = "reqwest-013")]
mod client;
mod handler;
mod retry_after;
mod server;
mod status;

#[cfg(feature = "reqwest-013")]
pub use self::client::{Middleware, fault};
pub use self::{
    body::HeldBody,
    handler::{Handler, HandlerFuture},
    server::{Server, ServerFuture, ServerLayer},
    status::verdict,
};
