//! Lets one thread register at a time.
//!
//! OpenTelemetry's recorder keeps a help text only for the next registration of that name, and
//! makes a second series of one that finds none. So no thread may come between the two.

use std::{
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

/// A turn takes microseconds. One that takes this long is in a recorder that blocks, which must not
/// stop the work of other threads.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

static LOCK: Mutex<LockState> = Mutex::new(LockState { latest: 0, is_taken: false });
static ENDED: Condvar = Condvar::new();

struct LockState {
    latest: u64,
    is_taken: bool,
}

pub(super) struct RegistrationLock(u64);

impl RegistrationLock {
    /// Waits for the turn in progress to end, or takes it over.
    pub(super) fn take() -> Self {
        let turns = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = ENDED.wait_timeout_while(turns, LONGEST_WAIT, |turns| turns.is_taken);
        let (mut turns, _) = waited.unwrap_or_else(PoisonError::into_inner);
        *turns = LockState { latest: turns.latest + 1, is_taken: true };
        Self(turns.latest)
    }
}

impl Drop for RegistrationLock {
    fn drop(&mut self) {
        let mut turns = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        if turns.latest == self.0 {
            turns.is_taken = false;
            drop(turns);
            ENDED.notify_one();
        }
    }
}
