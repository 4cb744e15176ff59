//! What every call has, whichever layers it passes: its context, its count in the executor's
//! lifecycle, its share of tokio's budget, and its way into a tower service.

mod boundary;
pub(crate) mod budget;
pub(crate) mod cancel;
pub(crate) mod context;
mod deadline;
mod dispatch;
mod expiry;
pub(crate) mod held;
mod key;
mod lifecycle;
mod marks;
pub(crate) mod monitor;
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
    boundary::{Boundary, UserFuture},
    budget::{FairPoll, FairPolling, SetMember},
    deadline::{current_deadline, deadline_has_passed, replace_deadline, tighten_deadline},
    dispatch::{BehindQueue, Dispatch},
    expiry::{PreStartCheck, is_dropped_by_timeout, leave_timeouts},
    lifecycle::{InFlight, Lifecycle, OnShutdown},
    marks::Marks,
    options::Carried,
    progress::{Progress, done, poll_inner, poll_task, report_task_verdict},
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
