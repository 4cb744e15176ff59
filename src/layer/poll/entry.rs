//! One ticket: the state that its call shares with the poll function.
//!
//! Invariants:
//! 1. An entry leaves `Watched` once, when it is resolved or its call is dropped. Later outcomes
//!    are ignored.
//! 2. Wakers and outcomes are woken or dropped only after the lock is released.

use std::{
    fmt, mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use tokio::runtime;

use crate::{
    Error,
    util::{Mutex, polled_after_completion, unwind, wake},
};

pub(super) struct TicketEntry<K, T, E> {
    /// `None` only during the drop.
    ticket: Option<K>,
    /// The runtime on which the call received its ticket.
    pub(super) runtime: runtime::Handle,
    state: Mutex<TicketState<T, E>>,
}

enum TicketState<T, E> {
    /// The ticket is still passed to the poll function.
    Watched { waker: Option<Waker>, failed_polls: u32 },
    /// The outcome waits for the call to collect it.
    Resolved(Result<T, Error<E>>),
    /// The call has collected its outcome, or was dropped.
    Gone,
}

impl<K, T, E> TicketEntry<K, T, E> {
    pub(super) fn new(ticket: K) -> Arc<Self> {
        let state = Mutex::new(TicketState::Watched { waker: None, failed_polls: 0 });
        Arc::new(Self { ticket: Some(ticket), runtime: crate::util::runtime::current(), state })
    }

    pub(super) fn ticket(&self) -> &K {
        self.ticket.as_ref().expect("it is taken only on drop")
    }

    pub(super) fn is_watched(&self) -> bool {
        matches!(*self.state.lock(), TicketState::Watched { .. })
    }

    /// Ends the call with `outcome`, unless it has ended already.
    pub(super) fn resolve(&self, outcome: Result<T, Error<E>>) {
        let mut state = self.state.lock();
        if let TicketState::Watched { waker, .. } = &mut *state {
            let waker = waker.take();
            *state = TicketState::Resolved(outcome);
            drop(state);
            wake(waker);
        }
    }

    /// Records whether a poll failed, and returns how many have failed in a row.
    pub(super) fn count_poll(&self, failed: bool) -> u32 {
        let TicketState::Watched { failed_polls, .. } = &mut *self.state.lock() else {
            return 0;
        };
        *failed_polls = if failed { failed_polls.saturating_add(1) } else { 0 };
        *failed_polls
    }

    pub(super) fn poll(&self, cx: &mut Context<'_>) -> Poll<Result<T, Error<E>>> {
        let mut new_waker = Some(cx.waker().clone());
        let mut state = self.state.lock();
        if let TicketState::Watched { waker, .. } = &mut *state {
            mem::swap(waker, &mut new_waker);
            return Poll::Pending;
        }
        match mem::replace(&mut *state, TicketState::Gone) {
            TicketState::Resolved(outcome) => Poll::Ready(outcome),
            _ => polled_after_completion(),
        }
    }

    /// Gives up on the ticket, and returns whether it was still unresolved.
    pub(super) fn abandon(&self) -> bool {
        let before = mem::replace(&mut *self.state.lock(), TicketState::Gone);
        matches!(before, TicketState::Watched { .. })
    }
}

impl<K, T, E> Drop for TicketEntry<K, T, E> {
    /// Contains a panic in the ticket's destructor. The driver may hold the last reference, and
    /// other calls depend on it.
    fn drop(&mut self) {
        unwind::discard(self.ticket.take());
    }
}

/// One unresolved call, as the poll function sees it.
///
/// The first yield ends the call; later ones are ignored. Without a yield, the call is in the next
/// poll too.
pub struct PollDescriptor<Ticket, T, E>(pub(super) Arc<TicketEntry<Ticket, T, E>>);

impl<Ticket, T, E> PollDescriptor<Ticket, T, E> {
    /// The ticket that the inner service returned.
    #[doc(alias = "ticket")]
    pub fn result(&self) -> &Ticket {
        self.0.ticket()
    }

    /// Ends the call with `value`.
    pub fn yield_result(&self, value: T) {
        self.0.resolve(Ok(value));
    }

    /// Ends the call with `error`.
    #[doc(alias = "yield_exception")]
    pub fn yield_error(&self, error: E) {
        self.0.resolve(Err(Error::Task(error)));
    }
}

impl<Ticket: fmt::Debug, T, E> fmt::Debug for PollDescriptor<Ticket, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PollDescriptor").field(self.result()).finish()
    }
}
