//! Workers on Unix. The parent hands each one end of a socket pair as its stdin.

mod child;
mod serve;
mod start;
mod terminal;
mod worker;

pub(super) use self::{serve::serve, start::Start, worker::Worker};

/// The prefix of a worker's `argv[0]`, which the parent's pid follows. An environment variable is
/// not used, because it would leak into the programs that a task runs.
const WORKER_MARK: &str = "taskwright-worker-of-";

/// The pid of the parent, if this process is a worker.
fn parent_pid() -> Option<u32> {
    std::env::args_os().next()?.to_str()?.strip_prefix(WORKER_MARK)?.parse().ok()
}

pub(super) fn is_worker() -> bool {
    parent_pid().is_some()
}
