//! Middleware for reqwest.

mod body;
mod extensions;
mod fault;
mod judge;
mod middleware;
mod request;

pub use self::{fault::fault, middleware::Middleware};
