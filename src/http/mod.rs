//! The layers on HTTP, with no glue.
//!
//! - With the feature `reqwest-013`, `ClientPolicy` gives a reqwest client retries, timeouts and limits
//!   in one line. `Executor::into_middleware` puts a stack of your own there instead.
//! - [`ServerLayer`] puts a stack around a server's routes, and answers 429, 503 and 504 for it.
//! - [`verdict`] judges a response, for any other client.

mod body;
#[cfg(feature = "reqwest-013")]
mod client;
#[cfg(feature = "reqwest-013")]
mod config;
mod retry_after;
mod server;
mod status;

pub use self::{
    body::HeldBody,
    server::{Handler, HandlerFuture, Server, ServerFuture, ServerLayer},
    status::verdict,
};
#[cfg(feature = "reqwest-013")]
pub use self::{
    client::{Attempts, ClientConfig, ClientPolicy, Middleware, RetryEvent, fault},
    config::{ConfigError, Rate},
};
