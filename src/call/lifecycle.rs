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
    task::{Context, Poll},
};

use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::util::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering},
        wake,
    },
    unwind::emit,
    wakers::{Seat, Wakers},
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
    /// How often shutdown has timed out.
    aborts: AtomicUsize,
    /// Whether some stack on this base cancels its calls at shutdown.
    may_cancel: AtomicBool,
    /// The wakers of the holds that wait.
    on_abort: Mutex<Wakers>,
    closing: CancellationToken,
    drained: CancellationToken,
    /// `None` once they have been shut down.
    parts: Mutex<Option<Vec<Weak<dyn Part>>>>,
}

impl Lifecycle {
    pub(crate) fn new(name: Arc<str>) -> Arc<Self> {
        Arc::new(Self {
            name,
            state: AtomicUsize::new(0),
            aborts: AtomicUsize::new(0),
            may_cancel: AtomicBool::new(false),
            on_abort: Mutex::new(Wakers::default()),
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

    #[inline]
    pub(crate) fn aborts(&self) -> usize {
        self.aborts.load(Ordering::SeqCst)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closing.is_cancelled()
    }

    /// Whether calls may have been cancelled that have yet to notice.
    pub(crate) fn is_cancelling(&self) -> bool {
        self.aborts() > 0 || (self.may_cancel.load(Ordering::SeqCst) && self.is_closed())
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
        counted.ok().map(|_| Hold::new(self))
    }

    /// Counts work that follows from a call already accepted.
    pub(crate) fn hold(self: &Arc<Self>) -> Hold {
        self.state.fetch_add(ONE_HOLD, Ordering::AcqRel);
        Hold::new(self)
    }

    /// Refuses new calls. The future ends when nothing is left.
    pub(crate) fn close(self: &Arc<Self>) -> WaitForCancellationFutureOwned {
        // Dropping this hold finds an idle executor drained.
        let _hold = self.hold();
        let before = self.state.fetch_or(CLOSED, Ordering::AcqRel);
        if before & CLOSED == 0 {
            let unfinished = before / ONE_HOLD - 1;
            emit!(debug, executor = &*self.name, unfinished, "shutting down");
        }
        self.closing.cancel();
        self.drained.clone().cancelled_owned()
    }

    /// Tells every unfinished call to end.
    pub(crate) fn abort(self: &Arc<Self>) {
        let unfinished = self.state.load(Ordering::Acquire) / ONE_HOLD;
        emit!(warn, executor = &*self.name, unfinished, "shutdown timed out; aborting");
        self.aborts.fetch_add(1, Ordering::SeqCst);
        let waiting = self.on_abort.lock().take_all();
        waiting.into_iter().map(Some).for_each(wake);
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
pub(crate) struct Hold {
    lifecycle: Arc<Lifecycle>,
    /// In `on_abort`.
    seat: Seat,
}

impl Hold {
    #[inline]
    fn new(lifecycle: &Arc<Lifecycle>) -> Self {
        Self { lifecycle: Arc::clone(lifecycle), seat: Seat::NONE }
    }

    #[inline]
    pub(crate) fn aborts(&self) -> usize {
        self.lifecycle.aborts()
    }

    /// Ready once there have been more aborts than `ignored`.
    pub(crate) fn poll_abort(&mut self, cx: &Context<'_>, ignored: usize) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        self.lifecycle.on_abort.lock().swap(&mut self.seat, &mut waker);
        // Read last, for an abort that came before the waker was in place.
        if self.aborts() > ignored { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        if self.seat != Seat::NONE {
            let _waker = self.lifecycle.on_abort.lock().leave(self.seat);
        }
        if self.lifecycle.state.fetch_sub(ONE_HOLD, Ordering::AcqRel) == CLOSED + ONE_HOLD {
            self.lifecycle.last_hold_dropped();
        }
    }
}
