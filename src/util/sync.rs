//! The primitives under the crate's own synchronisation. `--cfg loom` swaps in loom's, so the
//! models in `crate::loom_models` check the very code that ships.
//!
//! The swap also requires `cfg(test)`, because loom is only a dev-dependency, and a user's own
//! `RUSTFLAGS="--cfg loom"` reaches this crate too.

use std::{sync::PoisonError, task::Waker};

#[cfg(all(test, loom))]
use loom::sync as backend;
#[cfg(not(all(test, loom)))]
use std::sync as backend;

pub(crate) use backend::{MutexGuard, atomic};

/// A mutex without poisoning: no user code runs under it, so no panic can leave it half updated.
#[derive(Debug)]
pub(crate) struct Mutex<T>(backend::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(backend::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Declares a thread-local that loom's threads do not share.
macro_rules! per_thread {
    (static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(all(test, loom)))]
        std::thread_local!(static $name: $type = const { $value });
        #[cfg(all(test, loom))]
        loom::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use per_thread;

/// Wakes a waker that was taken out under a lock, once that lock is released.
#[inline]
pub(crate) fn wake(waker: Option<Waker>) {
    if let Some(waker) = waker {
        crate::util::unwind::contain("waker", || waker.wake());
    }
}
