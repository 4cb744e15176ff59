//! A first-in, first-out limit that can change while in use.
//!
//! Invariants:
//! 1. `taken` counts every pass that is out of the line, whether or not its holder knows yet.
//! 2. Nobody stands in line while a slot is free, so a newcomer cannot overtake.
//! 3. Dropping a [`Pass`] is the only way to give up a slot or a place.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use crate::{
    Fault,
    queue::{Key, Queue},
    sync::{Mutex, wake},
};

/// Whether one more fits under a limit, where `None` is unlimited.
#[inline]
pub(crate) fn has_room(used: usize, limit: Option<usize>) -> bool {
    limit.is_none_or(|limit| used < limit)
}

pub(crate) fn warn_if_paused(part: &'static str, limit: Option<usize>) {
    if limit == Some(0) {
        tracing::warn!(part, "built with a limit of 0: nothing runs until the limit is raised");
    }
}

pub(crate) struct Gate(Mutex<State>);

struct State {
    limit: Option<usize>,
    queue_limit: Option<usize>,
    taken: usize,
    line: Queue<Option<Waker>>,
}

impl State {
    /// Hands a free slot to the first in line, and gives its waker if it has one.
    #[inline]
    fn admit_next(&mut self) -> Option<Option<Waker>> {
        if !has_room(self.taken, self.limit) {
            return None;
        }
        let waker = self.line.call_next()?.take();
        self.taken += 1;
        Some(waker)
    }
}

impl Gate {
    pub(crate) fn new(limit: Option<usize>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            limit,
            queue_limit: None,
            taken: 0,
            line: Queue::default(),
        })))
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.0.lock().limit
    }

    pub(crate) fn set_limit(&self, limit: Option<usize>) {
        let admitted: Vec<_> = {
            let mut state = self.0.lock();
            state.limit = limit;
            std::iter::from_fn(|| state.admit_next()).collect()
        };
        admitted.into_iter().for_each(wake);
    }

    pub(crate) fn set_queue_limit(&self, queue_limit: Option<usize>) {
        self.0.lock().queue_limit = queue_limit;
    }

    /// Takes a slot, or else a place in line.
    #[inline]
    pub(crate) fn enter(self: &Arc<Self>) -> Result<Pass, Fault> {
        let mut state = self.0.lock();
        let place = if has_room(state.taken, state.limit) {
            state.taken += 1;
            None
        } else if has_room(state.line.len(), state.queue_limit) {
            Some(state.line.push(None))
        } else {
            return Err(Fault::Rejected);
        };
        drop(state);
        let gate = Arc::clone(self);
        Ok(Pass { gate, place })
    }
}

/// A place in line that turns into a slot.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    place: Option<Key>,
}

impl Pass {
    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.place.is_none()
    }

    pub(crate) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(place) = self.place else {
            return Poll::Ready(());
        };
        let mut waker = Some(cx.waker().clone());
        let mut state = self.gate.0.lock();
        if state.line.is_in_line(place) {
            let parked = state.line.get_mut(place).expect("a pass keeps its place");
            mem::swap(parked, &mut waker);
            return Poll::Pending;
        }
        state.line.remove(place);
        self.place = None;
        Poll::Ready(())
    }
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        let mut state = self.gate.0.lock();
        if !self.place.is_some_and(|place| state.line.is_in_line(place)) {
            state.taken -= 1;
        }
        let _own_waker = self.place.map(|place| state.line.remove(place));
        let next = state.admit_next();
        drop(state);
        wake(next.flatten());
    }
}
