//! The examples, over real sockets and with real signals.

mod api_recipe;
mod client;
mod fetch;
#[cfg(unix)]
mod programs;
mod remote_tasks;
#[cfg(unix)]
mod service;
#[path = "../../../examples/support/mod.rs"]
pub mod support;
mod transient;
pub mod troubled;

#[cfg(unix)]
mod running;
#[cfg(unix)]
mod worker;
