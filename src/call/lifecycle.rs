//! Counts an executor's accepted work, so that shutdown can refuse more and wait for the rest.
//!
//! Invariants:
//! 1. The count and the closed flag share one word, so a call is either counted or refused.
//! 2. Whatever outlives a call (a closure on a thread, a cancel function, a dying process) takes
//!    its own [`InFlight`] before the call's is dropped.
//! 3. Listeners are notified once, when the count reaches 0 after closing or at an abort. Guards
//!    that    they take are waited for as well.

use std::{
    mem,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::util::{
    Mutex, WakerId, Wakers,
    atomic::{AtomicBool, AtomicUsize, Ordering},
    emit, wake,
};

/// The bit of `Lifecycle::state` that is set once shutdown has begun.
const CLOSED: usize = 1;
/// What each [`InFlight`] adds to `Lifecycle::state`.
const ONE_IN_FLIGHT: usize = 2;

/// Something in a stack that has to be notified of shutdown.
pub(crate) trait OnShutdown: Send + Sync {
    fn shut_down(&self);
}

pub(crate) struct Lifecycle {
    name: Arc<str>,
    state: AtomicUsize,
    /// How often shutdown has timed out.
    aborts: AtomicUsize,
    /// Whether some stack on this base cancels its calls at shutdown.
    may_cancel: AtomicBool,
    /// The wakers of the calls that wait.
    on_abort: Mutex<Wakers>,
    /// This is cancelled when shutdown begins.
    closing: CancellationToken,
    /// This is cancelled when shutdown has begun and nothing is left in flight.
    drained: CancellationToken,
    /// This is `None` once the listeners have been notified.
    listeners: Mutex<Option<Vec<Weak<dyn OnShutdown>>>>,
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
            listeners: Mutex::new(Some(Vec::new())),
        })
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Returns a token that is cancelled when shutdown begins, and records that a layer cancels
    /// calls with it.
    pub(crate) fn cancel_at_closing(&self) -> CancellationToken {
        self.may_cancel.store(true, Ordering::SeqCst);
        self.closing.clone()
    }

    #[inline]
    pub(crate) fn aborts(&self) -> usize {
        self.aborts.load(Ordering::SeqCst)
    }

    pub(crate) fn unfinished(&self) -> usize {
        self.state.load(Ordering::Acquire) / ONE_IN_FLIGHT
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closing.is_cancelled()
    }

    /// Whether calls may have been cancelled that have yet to notice.
    pub(crate) fn is_cancelling(&self) -> bool {
        self.aborts() > 0 || (self.may_cancel.load(Ordering::SeqCst) && self.is_closed())
    }

    /// Registers `listener` without keeping it alive. If the listeners have been notified already,
    /// it is notified at once.
    pub(crate) fn on_shutdown(&self, listener: Arc<dyn OnShutdown>) {
        if let Some(listeners) = &mut *self.listeners.lock() {
            // Stacks that come and go on a long-lived base must not pile up here.
            if listeners.len() == listeners.capacity() {
                listeners.retain(|listener| listener.strong_count() > 0);
            }
            listeners.push(Arc::downgrade(&listener));
            return;
        }
        listener.shut_down();
    }

    /// Counts a new call, unless shutdown has begun.
    #[inline]
    pub(crate) fn admit(self: &Arc<Self>) -> Option<InFlight> {
        let count = |state| (state & CLOSED == 0).then_some(state + ONE_IN_FLIGHT);
        let counted = self.state.fetch_update(Ordering::AcqRel, Ordering::Acquire, count);
        counted.ok().map(|_| InFlight::new(self))
    }

    /// Counts work that follows from a call already accepted.
    pub(crate) fn track(self: &Arc<Self>) -> InFlight {
        self.state.fetch_add(ONE_IN_FLIGHT, Ordering::AcqRel);
        InFlight::new(self)
    }

    /// Refuses new calls. The future ends when nothing is left.
    pub(crate) fn close(self: &Arc<Self>) -> WaitForCancellationFutureOwned {
        // Only the drop of a guard detects that the executor is drained. This guard makes sure that
        // there is such a drop even if the executor is idle.
        let _in_flight = self.track();
        let before = self.state.fetch_or(CLOSED, Ordering::AcqRel);
        if before & CLOSED == 0 {
            // The guard above is not a call.
            let unfinished = before / ONE_IN_FLIGHT - 1;
            emit!(debug, executor = &*self.name, unfinished, "shutting down");
        }
        self.closing.cancel();
        self.drained.clone().cancelled_owned()
    }

    /// Tells every unfinished call to end.
    pub(crate) fn abort(self: &Arc<Self>) {
        self.aborts.fetch_add(1, Ordering::SeqCst);
        let waiting = self.on_abort.lock().take_all();
        waiting.into_iter().map(Some).for_each(wake);
        self.notify_listeners();
    }

    /// Notifies the listeners, and returns false if that has been done before.
    ///
    /// It holds a guard meanwhile, whose drop checks again whether the executor is drained.
    fn notify_listeners(self: &Arc<Self>) -> bool {
        let mut slot = self.listeners.lock();
        let Some(listeners) = mem::take(&mut *slot) else {
            return false;
        };
        let _in_flight = self.track();
        drop(slot);
        for listener in listeners.iter().filter_map(Weak::upgrade) {
            listener.shut_down();
        }
        true
    }

    #[cold]
    fn last_one_ended(self: &Arc<Self>) {
        if !self.notify_listeners() && self.state.load(Ordering::Acquire) == CLOSED {
            self.drained.cancel();
        }
    }
}

/// Keeps shutdown waiting until it is dropped.
pub(crate) struct InFlight {
    lifecycle: Arc<Lifecycle>,
    /// The place of this call's waker in `Lifecycle::on_abort`.
    waker_id: WakerId,
}

impl InFlight {
    #[inline]
    fn new(lifecycle: &Arc<Lifecycle>) -> Self {
        Self { lifecycle: Arc::clone(lifecycle), waker_id: WakerId::NONE }
    }

    #[inline]
    pub(crate) fn aborts(&self) -> usize {
        self.lifecycle.aborts()
    }

    #[inline(never)]
    fn stop_listening(&self) {
        let _waker = self.lifecycle.on_abort.lock().leave(self.waker_id);
    }

    /// Returns `Ready` once there have been more aborts than `ignored`.
    pub(crate) fn poll_abort(&mut self, cx: &Context<'_>, ignored: usize) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        self.lifecycle.on_abort.lock().swap(&mut self.waker_id, &mut waker);
        // The count is read last, so as not to miss an abort that came before the waker was stored.
        if self.aborts() > ignored { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for InFlight {
    #[inline]
    fn drop(&mut self) {
        if self.waker_id != WakerId::NONE {
            self.stop_listening();
        }
        if self.lifecycle.state.fetch_sub(ONE_IN_FLIGHT, Ordering::AcqRel) == CLOSED + ONE_IN_FLIGHT
        {
            self.lifecycle.last_one_ended();
        }
    }
}
