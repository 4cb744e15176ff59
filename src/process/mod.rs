//! A pool of worker processes, for work that is CPU-bound or may crash. Needs the feature
//! `process`.
//!
//! Workers are re-executions of the current binary. A task is a serde value with a `run` method,
//! registered by one line at the top of `main`:
//!
//! ```standalone_crate
//! use std::time::Duration;
//! use serde::{Deserialize, Serialize};
//! use taskwright::process::{Registry, Task};
//! use taskwright::{Executor, Fault};
//!
//! #[derive(Serialize, Deserialize)]
//! struct Square(u64);
//!
//! impl Task for Square {
//!     type Output = u64;
//!     type Error = Fault;
//!
//!     fn run(self) -> Result<u64, Fault> {
//!         Ok(self.0 * self.0)
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Fault> {
//!     Registry::new().task::<Square>().install();
//!
//!     let pool = Executor::process_pool(2).with_timeout(Duration::from_secs(30));
//!     assert_eq!(pool.submit(Square(12)).await?, 144);
//!     pool.shutdown().await;
//!     Ok(())
//! }
//! ```
//!
//! Under `cargo test` there is no `main` to put that line in; see [`ProcessPool::test_entry`].
//!
//! - Aborting or timing out a running task kills its worker, with every process that it started.
//!   A crash fails only its own task, as `Fault::Worker`. Either way the worker is replaced.
//! - Workers start on demand, are reused, leave no zombies, and exit when the parent dies. They are
//!   in process groups of their own, so Ctrl-C reaches only the parent.
//! - A task shares the parent's stdout and stderr. Its stdin is empty. It cannot use a process
//!   pool itself.
//! - Messages are MessagePack with field names, so `serde_json::Value`, `flatten` and untagged
//!   enums work. As in JSON, `Some(None)` and `Some(())` arrive as `None`.
//!
//! The pool is tested on x86-64 Linux, and written for any Unix. Elsewhere every task fails with
//! [`WorkerErrorKind::Start`](crate::WorkerErrorKind::Start).

mod base;
mod idle;
#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(not(unix), path = "unsupported.rs")]
mod platform;
mod pool;
mod registry;
mod wire;

use serde::{Serialize, de::DeserializeOwned};

pub use self::{
    base::{ProcessBase, ProcessFuture},
    pool::ProcessPool,
    registry::Registry,
};
use crate::FromFault;

/// Work that can be sent to another process.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task for a process pool",
    note = "a closure cannot cross to another process: put its data in a serde type and implement `taskwright::process::Task` for that"
)]
pub trait Task: Serialize + DeserializeOwned + Send + 'static {
    /// What the task gives.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// What it fails with. [`Fault`](crate::Fault) and [`Error<E>`](crate::Error) are serde types,
    /// so they serve, as does an enum of yours with a `Fault` variant.
    type Error: FromFault + Serialize + DeserializeOwned + Send + 'static;

    /// Runs in the worker, on a plain thread. A panic arrives as `Fault::Panicked`.
    fn run(self) -> Result<Self::Output, Self::Error>;
}
