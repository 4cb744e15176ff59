//! What every call has, whichever layers it passes: its context, its count in the executor's
//! lifecycle, its share of tokio's budget, and its way into a tower service.
//!
//! The context is all that travels with a call beside its request and its result. Its parts are
//! thread-locals that are current during `call` and during each poll, so they cross tower layers that
//! know nothing of them. A layer that moves the call to another task, such as `Buffer`, loses them.
//! Only this module touches those thread-locals, and [`Boundary`] says where each part stops.
//!
//! | File | Part | Goes |
//! |---|---|---|
//! | `options.rs` | key, priority, cost and `once` | inward |
//! | `deadline.rs` | the earliest deadline | inward |
//! | `monitor.rs` | the innermost monitor, and the timeouts and retries that it counts | both ways |
//! | `span.rs` | how many inherited tracing spans lie above | inward |
//! | `progress.rs` | queued, running, or done with a [`Signal`] | outward |
//! | `held.rs` | the slots that go with a value | outward |
//! | `budget.rs` | whether a future that has just ended has spent a unit of budget | outward |
//! | `neighbours.rs` | what kinds of layer lie outside and inside | both ways |
//! | `cancel.rs` | a handle's request to cancel, and the response | both ways |
//! | `expiry.rs` | the earliest timeout, and whether work is held back or dropped for it | both ways |

mod boundary;
pub(crate) mod budget;
pub(crate) mod cancel;
mod deadline;
mod dispatch;
mod expiry;
pub(crate) mod held;
mod key;
mod lifecycle;
mod mistake;
pub(crate) mod monitor;
mod neighbours;
pub(crate) mod options;
mod progress;
mod refusal;
mod relay;
mod request;
mod signal;
mod span;
mod timed;
mod under_deadline;
mod verdict;

pub(crate) use self::{
    boundary::{Boundary, BoundaryGuard, UserFuture, boundary},
    budget::{FairPoll, FairPolling, SetMember},
    deadline::{current_deadline, deadline_has_passed, replace_deadline, tighten_deadline},
    dispatch::{BehindQueue, Dispatch},
    expiry::{PreStartCheck, is_dropped_by_timeout},
    lifecycle::{InFlight, Lifecycle, OnShutdown},
    mistake::{CloneCount, Mistake, Mistakes},
    neighbours::{Marks, Role},
    options::CallOptions,
    progress::{Progress, done, poll_inner, poll_layer, poll_task, report_task_verdict},
    refusal::{Refusal, check_deadline},
    relay::Relay,
    request::RequestFor,
    signal::Signal,
    span::{InSpan, TaskSpan, in_span},
    timed::{Timed, poll_race},
    under_deadline::UnderDeadline,
};
pub use self::{
    key::Key,
    options::Options,
    refusal::{Reason, Refused},
    verdict::Verdict,
};
