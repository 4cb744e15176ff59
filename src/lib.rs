//! Executor layers, a job scheduler and promise combinators for tokio, with one error model.
//!
//! | To | Use |
//! |---|---|
//! | give a reqwest client retries, timeouts and limits in one line | `http::ClientPolicy`, with the feature `reqwest-013` |
//! | give each client of an axum or tonic server its limits | `http::ServerPolicy`, with the feature `http` |
//! | run calls through retry, timeouts, rate and concurrency limits, and breakers | [`Executor`], and [`DynExecutor`] in a struct field |
//! | run blocking or risky work | [`Executor::thread_pool`], or `process_pool` with the feature `process` |
//! | use the same layers with tower, or set them up in full | [`layer`] |
//! | put them under a reqwest client or around an axum router | the module `http`, with the features below |
//! | say when to retry, and how often | [`Backoff`], [`RetryBudget`], [`Verdict`] |
//! | give a call a key, a priority or a cost | [`Executor::task`], [`Options`] |
//! | bound all that a piece of work does | [`deadline`] |
//! | keep a slot for a stream or a connection | [`Permit`] |
//! | run background jobs, daemons and schedules | [`Scheduler`], [`JobBuilder`](scheduler::JobBuilder) |
//! | combine futures of a `Result` | [`Promise`], [`promise`] |
//! | tell why a call failed | [`Fault`], [`Refused`] |
//! | see what is slow, refused or stuck | [`MonitorLayer`](layer::MonitorLayer), [`snapshot`] |
//!
//! The same rules hold everywhere:
//!
//! - Your error type stays the error type. What the library has to report is a [`Fault`], which
//!   arrives through `From<Fault>`.
//! - Dropping a future or a [`Handle`] cancels its work. Only a [`Job`] runs on.
//! - Accepted work ends exactly once, and a failure that nobody receives is reported.
//! - Within one priority and key, each queue is in order of `run`, `submit`, `call` or `spawn`.
//!   Cancelled work leaves it at once.
//! - Time is tokio's, so `tokio::time::pause` drives it. `Duration::MAX`, or any wait of over a
//!   century, means never.
//! - Every future and stream spends tokio's task budget, so it yields now and then even if it is
//!   always ready. So inside a task, wrap it in `tokio::task::unconstrained` for `now_or_never` or
//!   another crate's `block_on`. Only the ready-made promises, such as [`promise::value`], spend none.
//! - Anything can be built outside a runtime.
//! - Timeouts, back-off and `wait` panic on a runtime without timers, as `tokio::time::sleep` does.
//!   Closing, `shutdown_timeout` and the poll interval keep time anyway, after tokio has printed
//!   its panic message once.
//! - A limit of 0 pauses, and `None` is unlimited.
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `metrics` | on | reports to the recorder of `metrics` 0.25, if one is installed |
//! | `metrics-024` | off | the same for `metrics` 0.24, alone or beside `metrics` |
//! | `http` | off | the module `http`: `ServerPolicy`, a layer for other stacks on a server, and verdicts |
//! | `reqwest-013` | off | `http`, and for reqwest 0.13: `ClientPolicy`, and an executor as middleware |
//! | `serde` | off | `Deserialize` for `http::ClientConfig` and `http::ServerConfig` |
//! | `redis` | off | `layer::SharedQuota`: one rate limit or one schedule for many processes |
//! | `redis-tls` | off | `redis`, and `rediss://` through rustls |
//! | `process` | off | the process pool, and serde for [`Fault`] and [`Error`] |

#![forbid(unsafe_code)]
// On docs.rs, this labels each item with the features that it needs.
#![cfg_attr(docsrs, feature(doc_cfg))]

mod admission;
mod call;
pub mod deadline;
mod error;
pub mod executor;
mod handle;
#[cfg(feature = "http")]
pub mod http;
pub mod layer;
#[cfg(all(test, loom))]
mod loom_models;
#[cfg(feature = "process")]
pub mod process;
pub mod promise;
#[cfg(feature = "redis")]
mod redis_client;
mod retry;
pub mod scheduler;
pub mod snapshot;
mod telemetry;
mod time;
mod util;

pub use tokio_util::sync::CancellationToken;
pub use tower_service::Service;

pub use self::{
    admission::Permit,
    call::{Key, Options, Reason, Refused, Verdict},
    error::{BoxError, Error, Fault, FromFault, Panic, PollError, WorkerError, WorkerErrorKind},
    handle::{Handle, Proxy},
    retry::{Backoff, Retries, RetryBudget, RetryPolicy},
    util::setting::{AnyError, Unset},
};
pub use self::{
    executor::{BoxExecutor, DynExecutor, Executor},
    promise::Promise,
    scheduler::{Job, JobRef, Report, ReportKind, Scheduler},
};

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($(#[$gate:meta])? $name:ident: $path:literal,)+) => {$(
            $(#[$gate])?
            #[doc = include_str!($path)]
            struct $name;
        )+};
    }

    pages! {
        #[cfg(feature = "reqwest-013")]
        Readme: "../README.md",
        #[cfg(all(feature = "reqwest-013", feature = "serde"))]
        Client: "../docs/client.md",
        Errors: "../docs/errors.md",
        Executors: "../docs/executors.md",
        Metrics: "../docs/metrics.md",
        Overload: "../docs/overload.md",
        Promises: "../docs/promises.md",
        Python: "../docs/python.md",
        #[cfg(feature = "redis")]
        Quotas: "../docs/quotas.md",
        #[cfg(feature = "reqwest-013")]
        Recipes: "../docs/recipes.md",
        #[cfg(all(unix, feature = "redis"))]
        Scheduler: "../docs/scheduler.md",
        #[cfg(all(feature = "http", feature = "redis", feature = "serde"))]
        Server: "../docs/server.md",
    }
}
