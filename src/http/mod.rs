//! The layers on HTTP, with no glue.
//!
//! - With the feature `reqwest-013`, `ClientPolicy` gives a reqwest client retries, timeouts and limits
//!   in one line. `Executor::into_middleware` puts a stack of your own there instead.
//! - [`ServerPolicy`] gives an axum or tonic server limits under which one client cannot harm the
//!   others. [`ServerLayer`] puts a stack of your own there instead.
//! - [`verdict`] judges a response, for any other client.

mod body;
#[cfg(feature = "reqwest-013")]
mod client;
mod config;
mod retry_after;
mod server;
mod status;
mod unread;

#[cfg(feature = "reqwest-013")]
pub use self::client::{Attempts, ClientConfig, ClientPolicy, Middleware, RetryEvent, fault};
pub use self::{
    body::HeldBody,
    config::{ConfigError, Rate},
    server::{
        Handler, HandlerFuture, Plan, Server, ServerConfig, ServerFuture, ServerLayer,
        ServerPolicy, client_ip,
    },
    status::verdict,
};
