//! One ticket, where its call and the poll function meet.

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

/// Leaves `Watched` once: by the first yield or by its call's departure, whichever comes first.
pub(super) struct Entry<K, T, E> {
    ticket: Option<K>,
    /// The one that its call was on.
    pub(super) runtime: runtime::Handle,
    state: Mutex<State<T, E>>,
}

enum State<T, E> {
    Watched { waker: Option<Waker>, failed_polls: u32 },
    Resolved(Result<T, Error<E>>),
    Gone,
}

impl<K, T, E> Entry<K, T, E> {
    pub(super) fn new(ticket: K) -> Arc<Self> {
        let state = Mutex::new(State::Watched { waker: None, failed_polls: 0 });
        Arc::new(Self { ticket: Some(ticket), runtime: crate::util::runtime::current(), state })
    }

    pub(super) fn ticket(&self) -> &K {
        self.ticket.as_ref().expect("it is taken only on drop")
    }

    pub(super) fn is_watched(&self) -> bool {
        matches!(*self.state.lock(), State::Watched { .. })
    }

    pub(super) fn resolve(&self, outcome: Result<T, Error<E>>) {
        let mut state = self.state.lock();
        if let State::Watched { waker, .. } = &mut *state {
            let waker = waker.take();
            *state = State::Resolved(outcome);
            drop(state);
            wake(waker);
        }
    }

    /// Notes how a poll went, and gives the number that have failed in a row.
    pub(super) fn count_poll(&self, failed: bool) -> u32 {
        let State::Watched { failed_polls, .. } = &mut *self.state.lock() else {
            return 0;
        };
        *failed_polls = if failed { failed_polls.saturating_add(1) } else { 0 };
        *failed_polls
    }

    pub(super) fn poll(&self, cx: &mut Context<'_>) -> Poll<Result<T, Error<E>>> {
        let mut own = Some(cx.waker().clone());
        let mut state = self.state.lock();
        if let State::Watched { waker, .. } = &mut *state {
            mem::swap(waker, &mut own);
            return Poll::Pending;
        }
        match mem::replace(&mut *state, State::Gone) {
            State::Resolved(outcome) => Poll::Ready(outcome),
            _ => polled_after_completion(),
        }
    }

    /// Gives up on the ticket. Says whether it was still being polled.
    pub(super) fn abandon(&self) -> bool {
        let before = mem::replace(&mut *self.state.lock(), State::Gone);
        matches!(before, State::Watched { .. })
    }
}

impl<K, T, E> Drop for Entry<K, T, E> {
    /// The driver may hold the last reference, and other calls depend on it.
    fn drop(&mut self) {
        unwind::discard(self.ticket.take());
    }
}

/// One unresolved call, as the poll function sees it.
///
/// The first yield ends the call; later ones are ignored. Without a yield, the call is in the next
/// poll too.
pub struct PollDescriptor<Ticket, T, E>(pub(super) Arc<Entry<Ticket, T, E>>);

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
