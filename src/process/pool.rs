//! A process pool's settings.

use std::{num::NonZero, thread};

/// Settings for [`Executor::process_pool`](crate::Executor::process_pool). The default has one
/// worker for each core.
#[derive(Clone, Debug)]
#[must_use]
pub struct ProcessPool {
    pub(super) workers: usize,
    pub(super) recycle_after: Option<u64>,
    pub(super) max_message_size: usize,
    pub(super) test_entry: Option<String>,
}

impl ProcessPool {
    /// At most `workers` processes. Further tasks queue in order.
    ///
    /// # Panics
    ///
    /// If `workers` is 0.
    #[track_caller]
    pub fn new(workers: usize) -> Self {
        assert!(workers > 0, "process_pool needs at least 1 worker, got 0");
        Self { workers, recycle_after: None, max_message_size: 64 << 20, test_entry: None }
    }

    /// Replaces a worker once it has run this many tasks. Default: never.
    ///
    /// # Panics
    ///
    /// If `tasks` is 0.
    #[doc(alias = "max_tasks_per_child")]
    #[track_caller]
    pub fn recycle_after(mut self, tasks: u64) -> Self {
        assert!(tasks > 0, "recycle_after must be at least 1, got 0");
        self.recycle_after = Some(tasks);
        self
    }

    /// Refuses a task, or its outcome, that encodes to more bytes than this. Default: 64 MiB.
    ///
    /// # Panics
    ///
    /// If `bytes` is 0.
    #[track_caller]
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        assert!(bytes > 0, "max_message_size must be at least 1, got 0");
        self.max_message_size = bytes;
        self
    }

    /// Under `cargo test`: names the test that installs the [`Registry`](super::Registry), with
    /// its module path. Workers run only that test, and each prints the harness's first line.
    ///
    /// ```
    /// # use taskwright::{Executor, process::{ProcessPool, Registry}};
    /// # #[derive(serde::Serialize, serde::Deserialize)] struct Square(u64);
    /// # impl taskwright::process::Task for Square {
    /// #     type Output = u64;
    /// #     type Error = taskwright::Fault;
    /// #     fn run(self) -> Result<u64, Self::Error> { Ok(self.0 * self.0) }
    /// # }
    /// // With `#[test]` on it:
    /// fn worker() {
    ///     Registry::new().task::<Square>().install();
    /// }
    ///
    /// // In any other test:
    /// let pool = Executor::process_pool(ProcessPool::new(2).test_entry("worker"));
    /// ```
    pub fn test_entry(mut self, test: impl Into<String>) -> Self {
        self.test_entry = Some(test.into());
        self
    }
}

impl Default for ProcessPool {
    fn default() -> Self {
        Self::new(thread::available_parallelism().map_or(1, NonZero::get))
    }
}

impl From<usize> for ProcessPool {
    #[track_caller]
    fn from(workers: usize) -> Self {
        Self::new(workers)
    }
}
