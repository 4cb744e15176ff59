//! Executor layers, a job scheduler and promise combinators for tokio, with one error model.

#![forbid(unsafe_code)]

mod chain;
mod consent;
mod dispatch;
mod error;
pub mod executor;
mod gate;
mod handle;
pub mod layer;
mod lifecycle;
#[cfg(test)]
mod models;
mod opaque;
#[cfg(feature = "process")]
pub mod process;
pub mod promise;
mod queue;
mod retry;
mod runtime;
pub mod scheduler;
mod spare;
mod sync;
mod telemetry;
mod time;
mod unwind;

pub use tokio_util::sync::CancellationToken;

pub use self::{
    error::{BoxError, Error, Fault, FromFault, PollError, WorkerError, WorkerErrorKind},
    handle::{Handle, Proxy},
    retry::{Backoff, RetryBudget, RetryPolicy},
};
pub use self::{
    executor::{BoxExecutor, Executor},
    promise::Promise,
    scheduler::{Job, JobRef, Report, ReportKind, Scheduler},
};
