//! Counts an executor's accepted work, so that shutdown can refuse more and wait for the rest.
//!
//! Invariants:
//! 1. The count and the closed flag share one word, so a call is either counted or refused.
//! 2. Whatever outlives a call (a closure on a thread, a cancel function, a dying process) takes
//!    its own [`Hold`] before the call's is dropped.
//! 3. Parts are shut down once, when the count reaches 0 after closing or at an abort. Holds that
//!    they take are waited for as well.

use std::{
    mem,
    sync::{Arc, Weak},
};

use tokio::sync::{Notify, futures::OwnedNotified};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::spare::{Reused, keeps_spare};
use crate::sync::{
    Mutex,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

const CLOSED: usize = 1;
const ONE_HOLD: usize = 2;

/// Something in a stack that has to be told of shutdown.
pub(crate) trait Part: Send + Sync {
    fn shut_down(&self);
}

pub(crate) struct Lifecycle {
    name: Arc<str>,
    state: AtomicUsize,
    aborted: AtomicBool,
    /// Whether some stack on this base cancels its calls at shutdown.
    may_cancel: AtomicBool,
    on_abort: Arc<Notify>,
    closing: CancellationToken,
    drained: CancellationToken,
    /// `None` once they have been shut down.
    parts: Mutex<Option<Vec<Weak<dyn Part>>>>,
}

keeps_spare!(Lifecycle);

impl Lifecycle {
    pub(crate) fn new(name: Arc<str>) -> Arc<Self> {
        Arc::new(Self {
            name,
            state: AtomicUsize::new(0),
            aborted: AtomicBool::new(false),
            may_cancel: AtomicBool::new(false),
            on_abort: Arc::default(),
            closing: CancellationToken::new(),
            drained: CancellationToken::new(),
            parts: Mutex::new(Some(Vec::new())),
        })
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// For a layer that cancels calls: a token that is cancelled when shutdown begins.
    pub(crate) fn cancel_at_closing(&self) -> CancellationToken {
        self.may_cancel.store(true, Ordering::SeqCst);
        self.closing.clone()
    }

    /// Whether calls may have been cancelled that have yet to notice.
    pub(crate) fn is_cancelling(&self) -> bool {
        self.aborted.load(Ordering::SeqCst)
            || (self.may_cancel.load(Ordering::SeqCst) && self.closing.is_cancelled())
    }

    pub(crate) fn add_part(&self, part: Arc<dyn Part>) {
        if let Some(parts) = &mut *self.parts.lock() {
            // Stacks that come and go on a long-lived base must not pile up here.
            if parts.len() == parts.capacity() {
                parts.retain(|part| part.strong_count() > 0);
            }
            parts.push(Arc::downgrade(&part));
            return;
        }
        part.shut_down();
    }

    /// Counts a new call, unless shutdown has begun.
    #[inline]
    pub(crate) fn admit(self: &Arc<Self>) -> Option<Hold> {
        let count = |state| (state & CLOSED == 0).then_some(state + ONE_HOLD);
        let counted = self.state.fetch_update(Ordering::AcqRel, Ordering::Acquire, count);
        counted.ok().map(|_| Hold(Reused::of(self)))
    }

    /// Counts work that follows from a call already accepted.
    pub(crate) fn hold(self: &Arc<Self>) -> Hold {
        self.state.fetch_add(ONE_HOLD, Ordering::AcqRel);
        Hold(Reused::of(self))
    }

    /// Refuses new calls. The future ends when nothing is left.
    pub(crate) fn close(self: &Arc<Self>) -> WaitForCancellationFutureOwned {
        // Dropping this hold finds an idle executor drained.
        let _hold = self.hold();
        let before = self.state.fetch_or(CLOSED, Ordering::AcqRel);
        if before & CLOSED == 0 {
            let unfinished = before / ONE_HOLD - 1;
            tracing::debug!(executor = &*self.name, unfinished, "shutting down");
        }
        self.closing.cancel();
        self.drained.clone().cancelled_owned()
    }

    /// Tells every unfinished call to end.
    pub(crate) fn abort(self: &Arc<Self>) {
        let unfinished = self.state.load(Ordering::Acquire) / ONE_HOLD;
        tracing::warn!(executor = &*self.name, unfinished, "shutdown timed out; aborting");
        self.aborted.store(true, Ordering::SeqCst);
        self.on_abort.notify_waiters();
        self.shut_down_parts();
    }

    /// Says whether there were any. If so, the hold taken here checks for drained again.
    fn shut_down_parts(self: &Arc<Self>) -> bool {
        let mut slot = self.parts.lock();
        let Some(parts) = mem::take(&mut *slot) else {
            return false;
        };
        let _hold = self.hold();
        drop(slot);
        for part in parts.iter().filter_map(Weak::upgrade) {
            part.shut_down();
        }
        true
    }

    #[cold]
    fn last_hold_dropped(self: &Arc<Self>) {
        if !self.shut_down_parts() && self.state.load(Ordering::Acquire) == CLOSED {
            self.drained.cancel();
        }
    }
}

/// Keeps shutdown waiting until it is dropped.
pub(crate) struct Hold(Reused<Lifecycle>);

impl Hold {
    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.0.aborted.load(Ordering::SeqCst)
    }

    /// Ends at an abort that comes after this call.
    pub(crate) fn on_abort(&self) -> OwnedNotified {
        Arc::clone(&self.0.on_abort).notified_owned()
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        if self.0.state.fetch_sub(ONE_HOLD, Ordering::AcqRel) == CLOSED + ONE_HOLD {
            self.0.last_hold_dropped();
        }
    }
}
