//! The thread that talks to Redis.

use std::sync::LazyLock;

use tokio::{
    runtime::{Builder, Runtime},
    task::JoinHandle,
};

/// Runs `task` on one thread that runs no user's code. So a runtime that is busy or paused is not
/// taken for a slow Redis, and a connection outlives any one runtime.
pub(crate) fn spawn<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).thread_name("taskwright-redis").enable_all();
        builder.build().expect("taskwright could not start its thread for Redis")
    });
    RUNTIME.spawn(task)
}
