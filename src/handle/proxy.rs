//! A value that is waited for on first use.

use std::{
    fmt::{self, Debug},
    ops::Deref,
    sync::OnceLock,
};

use super::Handle;
use crate::{
    FromFault,
    util::{Mutex, runtime},
};

/// Derefs to the value of a [`Handle`], blocking on first use as `LazyLock` does.
///
/// ```
/// use taskwright::{Executor, Fault};
///
/// let pool = Executor::thread_pool(1);
/// let greeting = pool.submit(|| Ok::<_, Fault>("hello".to_owned())).proxy();
/// assert_eq!(greeting.len(), 5);
/// ```
///
/// # Panics
///
/// Dereferencing panics if the work failed; [`try_get`](Self::try_get) gives the error instead.
/// Either panics if its first use is inside async code.
#[must_use = "dropping a proxy aborts its work"]
pub struct Proxy<T, E> {
    handle: Mutex<Option<Handle<T, E>>>,
    outcome: OnceLock<Result<T, E>>,
}

impl<T, E> Proxy<T, E> {
    pub(super) fn new(handle: Handle<T, E>) -> Self {
        Self { handle: Mutex::new(Some(handle)), outcome: OnceLock::new() }
    }
}

impl<T, E: FromFault> Proxy<T, E> {
    /// Waits for the outcome, the first time, and borrows it.
    ///
    /// # Errors
    ///
    /// The work's error, if it failed.
    ///
    /// # Panics
    ///
    /// If it is called inside async code before the proxy has its outcome.
    #[track_caller]
    pub fn try_get(&self) -> Result<&T, &E> {
        if self.outcome.get().is_none() {
            // The first thread here takes the handle; others wait for it below.
            runtime::block_on("Proxy::try_get", async {
                let handle = self.handle.lock().take();
                if let Some(handle) = handle {
                    let outcome = handle.await;
                    self.outcome.get_or_init(|| outcome);
                }
            });
        }
        self.outcome.wait().as_ref()
    }
}

impl<T, E: FromFault + Debug> Deref for Proxy<T, E> {
    type Target = T;

    #[track_caller]
    fn deref(&self) -> &T {
        self.try_get().expect("the work behind this proxy failed")
    }
}

impl<T: Debug, E: Debug> Debug for Proxy<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Proxy").field(&self.outcome.get()).finish()
    }
}
