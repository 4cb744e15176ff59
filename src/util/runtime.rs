//! Finds the runtime that work runs on.

use std::{
    sync::{LazyLock, Mutex, PoisonError},
    time::Duration,
};

use tokio::{
    runtime::{Builder, EnterGuard, Handle, Id, Runtime, RuntimeFlavor},
    time::Instant,
};

use crate::util::{Scoped, scoped, unwind};

scoped! {
    /// The runtime that a pool's closure has borrowed. It is set for all that the closure does.
    Borrowed: Option<Id> = None;
}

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

/// Returns a runtime with one thread that runs no user's task, started on first need.
///
/// Its timers are reliable. On any other runtime, a task that blocks can stall every timer, since
/// no other thread may be woken to take them over.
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

/// Returns whether the runtime's clock can be paused, and so may differ from the real one.
pub(crate) fn can_pause(runtime: &Handle) -> bool {
    runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
}

/// Returns whether the runtime has timers enabled.
///
/// tokio reveals that only by panicking, which the panic hook prints. So the last runtime without
/// timers is remembered, and is not tested again.
pub(crate) fn has_timers(runtime: &Handle) -> bool {
    static WITHOUT: Mutex<Option<Id>> = Mutex::new(None);
    let without = || WITHOUT.lock().unwrap_or_else(PoisonError::into_inner);
    if *without() == Some(runtime.id()) {
        return false;
    }
    let _entered = try_enter(runtime);
    let created = unwind::catch(|| drop(tokio::time::sleep(Duration::ZERO)));
    if created.is_err() {
        *without() = Some(runtime.id());
    }
    created.is_ok()
}

/// Whether a limit that must hold is kept on this runtime's clock, rather than by the watchdog.
pub(crate) fn keeps_own_time(runtime: &Handle) -> bool {
    can_pause(runtime) && has_timers(runtime)
}

/// Runs a pool's closure inside `runtime`. That runtime may be blocked, lack timers or end
/// meanwhile, so what the closure does with this crate does not depend on it.
pub(crate) fn enter_borrowed<T>(runtime: &Handle, f: impl FnOnce() -> T) -> T {
    let _entered = runtime.enter();
    let _borrowed = Borrowed::scope(Some(runtime.id()));
    f()
}

/// Whether the current runtime, and so tokio's clock, is only [borrowed](enter_borrowed).
#[inline(always)]
pub(crate) fn is_borrowed() -> bool {
    #[cold]
    fn has_none_of_its_own() -> bool {
        own().is_none()
    }
    Borrowed::get().is_some() && has_none_of_its_own()
}

/// The time on the clock of the [`current`] runtime.
#[inline]
pub(crate) fn now() -> Instant {
    if is_borrowed() { std::time::Instant::now().into() } else { Instant::now() }
}

/// The current runtime, unless it is only [borrowed](enter_borrowed).
#[inline]
pub(crate) fn own() -> Option<Handle> {
    let current = Handle::try_current().ok()?;
    Borrowed::get().is_none_or(|borrowed| borrowed != current.id()).then_some(current)
}

/// Enters the `chosen` runtime, or the background one if this thread is in none.
#[inline]
pub(crate) fn ensure(chosen: Option<&Handle>) -> Option<EnterGuard<'_>> {
    // A task is always in a runtime, and checking for a task is cheaper.
    let is_in_one = || tokio::task::try_id().is_some() || Handle::try_current().is_ok();
    chosen.or_else(|| if is_in_one() { None } else { Some(background()) }).and_then(try_enter)
}

/// Enters `runtime`, unless this thread is exiting and tokio's thread-locals are gone.
pub(crate) fn try_enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    let is_exiting = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    (!is_exiting).then(|| runtime.enter())
}

/// The current runtime, else the background one.
#[inline]
pub(crate) fn current() -> Handle {
    own().unwrap_or_else(|| background().clone())
}

/// Returns the `chosen` runtime, or else the [`current`] one, with a guard if it had to be entered.
#[inline]
pub(crate) fn enter(chosen: Option<&Handle>) -> (Handle, Option<EnterGuard<'_>>) {
    if chosen.is_none()
        && let Some(current) = own()
    {
        return (current, None);
    }
    let runtime = chosen.unwrap_or_else(|| background());
    (runtime.clone(), try_enter(runtime))
}

/// Spawns one of the crate's own tasks. Loom's models run these themselves.
#[inline]
pub(crate) fn spawn(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(not(all(test, loom)))]
    runtime.spawn(task);
    #[cfg(all(test, loom))]
    crate::loom_models::spawn(runtime, task);
}

/// Lets other workers steal the task that this worker has last spawned or woken.
///
/// tokio keeps that task in the worker's LIFO slot, where it waits for as long as the worker
/// blocks. Spawning an empty task takes the slot, and moves the other to the back of the run queue.
pub(crate) fn share_last_task(runtime: &Handle) {
    if tokio::task::try_id().is_some() && runtime.metrics().num_workers() > 1 {
        spawn(runtime, async {});
    }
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
