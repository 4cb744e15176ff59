//! Tests through the public API, in one binary so that they link once.

mod auto_traits;
mod cooperation;
mod deadline;
mod errors;
mod events;
#[cfg(feature = "reqwest-013")]
mod examples;
mod executor;
#[cfg(feature = "reqwest-013")]
mod http;
mod layer;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(all(feature = "process", target_os = "linux"))]
mod process;
mod promise;
mod retries;
mod scheduler;
mod snapshot;
mod spans;
mod stack_depth;
mod support;
