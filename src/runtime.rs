//! Finds the runtime that work runs on.

use std::{sync::LazyLock, time::Duration};

use tokio::runtime::{Builder, EnterGuard, Handle, Runtime, RuntimeFlavor};

use crate::unwind;

static BACKGROUND: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .thread_name("taskwright")
        .enable_all()
        .build()
        .expect("taskwright could not start its background runtime")
});

/// The shared runtime for callers that have none, started on first need.
pub(crate) fn background() -> &'static Handle {
    BACKGROUND.handle()
}

/// One thread that runs no user's task, started on first need. A task that blocks can stall every
/// timer of its own runtime, since no other thread may be told to take them over.
pub(crate) fn watchdog() -> &'static Handle {
    static WATCHDOG: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread()
            .worker_threads(1)
            .thread_keep_alive(Duration::from_millis(100))
            .thread_name("taskwright-watchdog")
            .enable_time()
            .build()
            .expect("taskwright could not start its watchdog thread")
    });
    WATCHDOG.handle()
}

/// Whether its clock may differ from the real one.
pub(crate) fn can_pause(runtime: &Handle) -> bool {
    runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
}

/// Enters `runtime`, unless this thread is exiting and can no longer.
pub(crate) fn try_enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    let is_exiting = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    (!is_exiting).then(|| runtime.enter())
}

/// The current runtime, else the background one.
#[inline]
pub(crate) fn current() -> Handle {
    Handle::try_current().unwrap_or_else(|_| background().clone())
}

/// The `chosen` runtime, else as [`current`], and a guard if it had to be entered.
#[inline]
pub(crate) fn enter(chosen: Option<&Handle>) -> (Handle, Option<EnterGuard<'_>>) {
    if chosen.is_none()
        && let Ok(current) = Handle::try_current()
    {
        return (current, None);
    }
    let runtime = chosen.unwrap_or_else(|| background());
    (runtime.clone(), try_enter(runtime))
}

/// Spawns one of the crate's own tasks. Loom's models run these themselves.
#[inline]
pub(crate) fn spawn(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(not(test))]
    runtime.spawn(task);
    #[cfg(test)]
    crate::models::spawn(runtime, task);
}

/// Blocks this thread on `future`. `method` names the caller in the panic for async code.
#[track_caller]
pub(crate) fn block_on<F: Future>(method: &str, future: F) -> F::Output {
    let runtime = current();
    // Only tokio can tell an async worker from a blocking thread, and it tells by panicking.
    let may_block = unwind::catch(|| runtime.block_on(async {})).is_ok();
    assert!(
        may_block,
        "`{method}` blocks its thread and was called inside async code; `.await` the future instead"
    );
    runtime.block_on(future)
}
