//! The layers on HTTP, with no glue.
//!
//! - [`ServerLayer`] puts a stack around a server's routes, and answers 429, 503 and 504 for it.
//! - [`verdict`] judges a response, for any client.

mod body;
mod handler;
mod server;
mod status;

pub use self::{
    body::HeldBody,
    handler::{Handler, HandlerFuture},
    server::{Server, ServerFuture, ServerLayer},
    status::verdict,
};
