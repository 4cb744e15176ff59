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
//! # Workers
//!
//! - Workers start on demand, are reused, and leave no zombies.
//! - Aborting or timing out a running task kills its worker's process group. That includes the
//!   task's subprocesses, but not one that has left the group, as a daemon does. A crash fails only
//!   its own task, as `Fault::Worker`. Either way the worker is replaced.
//! - A task's timeout includes the wait for a worker to start. If the task ends first, the start
//!   goes on, and the next task gets that worker.
//! - A worker watches its parent from [`Registry::install`] on, and exits when the parent dies.
//! - A panic in a task arrives as `Fault::Panicked`. Under `panic = "abort"` it kills the worker
//!   and arrives as `Fault::Worker`; no other executor can contain a panic then.
//! - A task cannot use a process pool itself.
//!
//! # The terminal
//!
//! A task shares the parent's stdout and stderr, and can print even under `stty tostop`. Its stdin
//! is empty. A worker has a session of its own, so Ctrl-C reaches only the parent, and whatever
//! opens `/dev/tty`, such as a password prompt in a subprocess, fails at once.
//!
//! A worker that already has a subprocess at `install` cannot start a session. It keeps its own
//! process group, with `SIGTTOU` and `SIGTTIN` blocked. That has the same effect, except that the
//! terminal can stop a subprocess that unblocks them.
//!
//! # Messages
//!
//! Messages are MessagePack with field names, so `serde_json::Value`, `flatten` and untagged enums
//! work. As in JSON, `Some(None)` and `Some(())` arrive as `None`. A unit struct inside an untagged
//! enum does not cross: it fails to decode, or matches a variant that takes an empty list.
//!
//! A task, an output or an error may nest 1024 levels deep; the stack grows as needed. A
//! deeper or cyclic value fails its task with
//! [`WorkerErrorKind::Encoding`](crate::WorkerErrorKind::Encoding), and the worker stays in use.
//!
//! | Type | Levels |
//! |---|---|
//! | list, tuple, map, struct, newtype variant | 1 |
//! | tuple variant, struct variant | 2 |
//! | `Option`, `Box`, newtype struct, unit variant | 0 |
//!
//! So `struct Tree { children: Vec<Tree> }` may be 512 nodes deep. One case escapes the check:
//! serde copies a tuple or struct variant under `flatten` before encoding it, and thousands of
//! levels in there can overflow the stack. For the limit on size, see
//! [`ProcessPool::max_message_size`].
//!
//! # Platforms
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
///
/// The task, its output and its error may each nest 1024 levels deep, and a unit struct inside an
/// untagged enum does not cross. See [Messages](self#messages).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task for a process pool",
    note = "a closure cannot cross to another process: put its data in a serde type and implement `taskwright::process::Task` for that"
)]
pub trait Task: Serialize + DeserializeOwned + Send + 'static {
    /// The value that the task returns.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// The task's error type. [`Fault`](crate::Fault) and [`Error<E>`](crate::Error) are serde
    /// types, so either can be used, as can an enum of yours with a `Fault` variant.
    type Error: FromFault + Serialize + DeserializeOwned + Send + 'static;

    /// Runs in the worker, on a plain thread. A panic arrives as `Fault::Panicked`, or under
    /// `panic = "abort"` as `Fault::Worker`. It can print, but cannot prompt on
    /// [the terminal](self#the-terminal).
    fn run(self) -> Result<Self::Output, Self::Error>;
}
