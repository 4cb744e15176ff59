//! The examples, over real sockets and with real signals.

mod client;
mod fetch;
#[cfg(unix)]
mod programs;
mod remote_tasks;
#[cfg(unix)]
mod service;
#[path = "../../../examples/support/mod.rs"]
mod support;

#[cfg(unix)]
mod running;
#[cfg(unix)]
mod worker;
