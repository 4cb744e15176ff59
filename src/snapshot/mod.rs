//! What is stuck where, for a debug route or a log.
//!
//! [`Executor::snapshot`](crate::Executor::snapshot) and
//! [`Scheduler::snapshot`](crate::Scheduler::snapshot) never wait for a task, so they work while
//! every worker thread is blocked. Each prints as a table, which is for people and may change.
//!
//! ```
//! use taskwright::{Executor, Fault};
//!
//! # #[tokio::main] async fn main() {
//! let web = Executor::named("web").tokio().with_throttle(1);
//! let _calls = [1, 2, 3].map(|_| web.submit(std::future::pending::<Result<(), Fault>>));
//!
//! let snapshot = web.snapshot();
//! println!("{snapshot}");
//! assert_eq!(snapshot.layers()[0].queued(), Some(2));
//! # }
//! ```
//!
//! ```text
//! executor web: 3 unfinished
//! layer     limit  running  queued  oldest waiter  state
//! throttle  1      1        2       31.4µs
//! tokio
//! ```

pub(crate) mod executor;
mod scheduler;
mod table;

pub use self::{
    executor::{ExecutorSnapshot, LayerSnapshot},
    scheduler::SchedulerSnapshot,
};
pub(crate) use self::{
    executor::{Inspect, KeySnapshot},
    scheduler::{JobSnapshot, JobState},
};

/// Adds `item` to `best`, which is kept sorted by `rank`, smallest first, and cut to `max_len`.
pub(crate) fn keep_best<T, R: Ord>(
    best: &mut Vec<T>,
    max_len: usize,
    item: T,
    rank: impl Fn(&T) -> R,
) {
    let place = best.partition_point(|other| rank(other) <= rank(&item));
    if place < max_len {
        best.truncate(max_len - 1);
        best.insert(place, item);
    }
}
