//! A global lock that lets one thread at a time register instruments.
//!
//! OpenTelemetry's recorder keeps a help text only for the next registration of that name, and
//! makes a second series for a registration that finds none. So no other thread may come between
//! describing a metric and registering it.
//!
//! It is not a plain mutex, because a recorder's code runs under it and may block. A thread that
//! has waited too long takes the lock over.
//!
//! Invariants:
//! 1. Each acquisition has a new number, and only the guard with the latest number releases the
//!    lock. A guard that was taken over releases nothing.
//! 2. The inner mutex is held only to change [`LockState`], never while a recorder's code runs.

use std::{
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

/// A registration takes microseconds. One that takes this long is stuck in a recorder that blocks,
/// which must not stop the work of other threads.
const MAX_WAIT: Duration = Duration::from_millis(100);

static LOCK: Mutex<LockState> = Mutex::new(LockState { holder: 0, is_taken: false });
static RELEASED: Condvar = Condvar::new();

struct LockState {
    /// The number of the latest acquisition.
    holder: u64,
    is_taken: bool,
}

/// Holds the lock until it is dropped, or until another thread takes it over.
pub(super) struct RegistrationLock(u64);

impl RegistrationLock {
    /// Waits until the lock is free, or takes it over after [`MAX_WAIT`].
    pub(super) fn take() -> Self {
        let state = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = RELEASED.wait_timeout_while(state, MAX_WAIT, |state| state.is_taken);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        *state = LockState { holder: state.holder + 1, is_taken: true };
        Self(state.holder)
    }
}

impl Drop for RegistrationLock {
    fn drop(&mut self) {
        let mut state = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        if state.holder == self.0 {
            state.is_taken = false;
            drop(state);
            RELEASED.notify_one();
        }
    }
}
