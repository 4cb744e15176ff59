//! The process-wide pool for blocking calls.

use std::{
    mem,
    sync::{Arc, LazyLock, PoisonError, RwLock, RwLockReadGuard},
};

use crate::{
    Executor, FromFault, Handle,
    executor::{Shutdown, ThreadPool},
};

static POOL: LazyLock<RwLock<Executor<ThreadPool>>> =
    LazyLock::new(|| RwLock::new(Executor::named("promise").unbounded_thread_pool()));

fn pool() -> RwLockReadGuard<'static, Executor<ThreadPool>> {
    POOL.read().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the blocking function `f` on the process-wide [pool](executor).
///
/// ```
/// # use taskwright::{Promise, promise};
/// let here = promise::call(std::env::current_dir);
/// assert!(here.blocking_get().unwrap().is_absolute());
/// ```
#[doc(alias = "spawn_blocking")]
pub fn call<T, E>(f: impl FnOnce() -> Result<T, E> + Send + 'static) -> Handle<T, E>
where
    T: Send + 'static,
    E: FromFault + Send + 'static,
{
    // The call is admitted under the lock, so that one which races `set_executor` is never refused.
    let (executor, in_flight) = {
        let pool = pool();
        (pool.clone(), pool.admit())
    };
    executor.submit_admitted(in_flight, f)
}

/// The pool that [`call`] uses. Default: an unbounded one named `promise`.
///
/// ```
/// assert!(!taskwright::promise::executor().name().is_empty());
/// ```
#[doc(alias = "EXECUTOR")]
pub fn executor() -> Executor<ThreadPool> {
    pool().clone()
}

/// Replaces the pool that [`call`] uses, and shuts the old one down. Its accepted work still
/// finishes; await the result to wait for that.
///
/// ```
/// # use taskwright::{Executor, promise};
/// promise::set_executor(Executor::named("files").thread_pool(4));
/// assert_eq!(promise::executor().name(), "files");
/// ```
#[doc(alias = "executor")]
pub fn set_executor(pool: Executor<ThreadPool>) -> Shutdown {
    let mut current = POOL.write().unwrap_or_else(PoisonError::into_inner);
    let old = mem::replace(&mut *current, pool);
    let is_same = Arc::ptr_eq(old.lifecycle(), current.lifecycle());
    drop(current);
    if is_same { Shutdown::finished() } else { old.shutdown() }
}
