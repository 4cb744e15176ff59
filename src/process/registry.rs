//! The tasks that a worker can run.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use super::{
    ProcessPool, Task, platform,
    wire::{self, Header, Message},
};
use crate::{Fault, WorkerErrorKind, call, util::unwind};

static INSTALLED_IN_MAIN: AtomicBool = AtomicBool::new(false);

/// The task types of a program. See the [module](super) for an example.
#[derive(Debug, Default)]
#[must_use = "a registry does nothing until it is installed"]
pub struct Registry(HashMap<u64, RunEncoded>);

/// Decodes and runs one type of task. It takes the encoded task and the limit on a message's size,
/// and returns the reply frame.
type RunEncoded = fn(&[u8], usize) -> Vec<u8>;

impl Registry {
    /// A registry of no tasks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a task type.
    pub fn task<T: Task>(mut self) -> Self {
        self.0.insert(wire::task_key::<T>(), run_encoded::<T>);
        self
    }

    /// In a worker, runs tasks and never returns. Otherwise it returns at once.
    ///
    /// Call it once, at the top of `main`. Workers run all that comes before it, with the parent's
    /// environment but without its arguments.
    ///
    /// Only from here on does a worker watch its parent, so one that hangs earlier outlives a
    /// parent that is killed. Here it also leaves the session of [the terminal](super#the-terminal),
    /// so start no subprocess before this call.
    pub fn install(self) {
        if platform::is_worker() {
            platform::serve(move |request| self.answer(request));
        }
        // Only a call on the main thread counts. A call from a test does not show that this binary
        // becomes a worker when it is run without arguments.
        if thread::current().name() == Some("main") {
            INSTALLED_IN_MAIN.store(true, Ordering::Relaxed);
        }
    }

    /// Runs the task in a request's body, under the request's deadline, and returns the reply
    /// frame.
    fn answer(&self, mut request: &[u8]) -> Vec<u8> {
        let _deadline = call::replace_deadline(wire::take_deadline(&mut request));
        let header: Header = rmp_serde::from_read(&mut request).expect("the parent sends a header");
        let Some(run) = self.0.get(&header.task) else {
            return wire::untyped_reply(None);
        };
        unwind::catch(|| run(request, header.max_message_size))
            .unwrap_or_else(|panicked| wire::untyped_reply(Some(panicked)))
    }
}

fn run_encoded<T: Task>(encoded: &[u8], limit: usize) -> Vec<u8> {
    match wire::decode::<T, T>(encoded, Message::Task) {
        Ok(task) => wire::reply::<T>(Some(Ok(task.run())), limit),
        Err(fault) => wire::untyped_reply(Some(fault)),
    }
}

/// The advice in the error for a binary that does not turn into a worker.
pub(super) const HOW_TO_INSTALL: &str = "put `taskwright::process::Registry::new().task::<YourTask>().install();` \
    at the top of `main`; under `cargo test`, put it in a test and name that test with `ProcessPool::test_entry`";

/// Refuses to start a worker that would run the program's own `main`, and refuses to let a worker
/// start workers. Either could copy the process without end.
pub(super) fn check_may_start(pool: &ProcessPool) -> Result<(), Fault> {
    if platform::is_worker() {
        let message =
            format!("a worker cannot use a process pool; if this is not a task, {HOW_TO_INSTALL}");
        Err(WorkerErrorKind::Start.fault(message, None))
    } else if pool.test_entry.is_none() && !INSTALLED_IN_MAIN.load(Ordering::Relaxed) {
        let message = format!("no tasks are registered: {HOW_TO_INSTALL}");
        Err(WorkerErrorKind::Unregistered.fault(message, None))
    } else {
        Ok(())
    }
}

pub(super) fn unregistered<T: Task>() -> Fault {
    let task = std::any::type_name::<T>();
    let message =
        format!("the task `{task}` is not registered: add `.task::<{task}>()` to the `Registry`");
    WorkerErrorKind::Unregistered.fault(message, None)
}
