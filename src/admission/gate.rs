//! A first-in, first-out limit that can change while in use.
//!
//! Invariants:
//! 1. `taken` counts every pass that is out of the line, whether or not its holder knows yet.
//! 2. Nobody stands in line while a slot is free, so a newcomer cannot overtake.
//! 3. Dropping a [`Pass`] is the only way to give up a slot or a place.
//! 4. While nobody stands in line and the limit is not exceeded, the count lives in an atomic word
//!    and `taken` is stale. Otherwise the word is `LOCKED`.

use std::{
    mem,
    num::NonZeroU64,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use crate::{
    Fault,
    admission::queue::{Key, Queue},
    call::cancel::{self, AbortFlag},
    time,
    util::{
        sync::{
            Mutex,
            atomic::{AtomicU64, AtomicUsize, Ordering},
            wake,
        },
        unwind::emit,
    },
};

/// Whether one more fits under a limit, where `None` is unlimited.
#[inline]
pub(crate) fn has_room(used: usize, limit: Option<usize>) -> bool {
    limit.is_none_or(|limit| used < limit)
}

pub(crate) fn warn_if_paused(part: &'static str, limit: Option<usize>) {
    if limit == Some(0) {
        emit!(warn, part, "built with a limit of 0: nothing runs until the limit is raised");
    }
}

/// In `Gate::word`: every change must go through the lock.
const LOCKED: usize = 1;
const ONE_SLOT: usize = 2;
const UNLIMITED: usize = usize::MAX / ONE_SLOT;

pub(crate) struct Gate {
    /// The number of free slots, unless it has the `LOCKED` bit.
    word: AtomicUsize,
    /// Places are numbered, so that one who is woken needs no lock to learn that it is in.
    last_admitted: AtomicU64,
    state: Mutex<State>,
}

struct State {
    limit: Option<usize>,
    taken: usize,
    line: Queue<Waiter>,
    next_number: NonZeroU64,
}

struct Waiter {
    number: NonZeroU64,
    waker: Option<Waker>,
}

impl State {
    fn slots(&self) -> usize {
        self.limit.map_or(UNLIMITED, |limit| limit.min(UNLIMITED))
    }
}

impl Gate {
    pub(crate) fn new(limit: Option<usize>) -> Arc<Self> {
        let state = State { limit, taken: 0, line: Queue::default(), next_number: NonZeroU64::MIN };
        let word = AtomicUsize::new(state.slots() * ONE_SLOT);
        Arc::new(Self { word, last_admitted: AtomicU64::new(0), state: Mutex::new(state) })
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.state.lock().limit
    }

    pub(crate) fn set_limit(&self, limit: Option<usize>) {
        let admitted: Vec<_> = self.locked(|state| {
            state.limit = limit;
            std::iter::from_fn(|| self.admit_next(state)).collect()
        });
        admitted.into_iter().for_each(|waiter| wake(waiter.waker));
    }

    /// Takes a slot if that needs no lock.
    #[inline]
    pub(crate) fn try_enter(self: &Arc<Self>) -> Option<Pass> {
        let entered = self.change_word(|word| word.checked_sub(ONE_SLOT));
        entered.then(|| Pass { gate: Arc::clone(self), place: None, aborted: None })
    }

    /// Takes a slot, or else a place in a line that is shorter than `queue_limit`.
    pub(crate) fn enter(self: &Arc<Self>, queue_limit: Option<usize>) -> Result<Pass, Fault> {
        let place = self.enter_locked(queue_limit)?;
        let aborted = place.and_then(|_| cancel::abort_flag());
        Ok(Pass { gate: Arc::clone(self), place, aborted })
    }

    fn enter_locked(&self, queue_limit: Option<usize>) -> Result<Option<Place>, Fault> {
        self.locked(|state| {
            if state.taken < state.slots() {
                state.taken += 1;
                Ok(None)
            } else if has_room(state.line.len(), queue_limit) {
                let number = state.next_number;
                state.next_number = number.saturating_add(1);
                let key = state.line.push(Waiter { number, waker: None });
                Ok(Some(Place { number, key, holds_left: u8::MAX }))
            } else {
                Err(Fault::Rejected)
            }
        })
    }

    fn leave_locked(&self, place: Option<Place>) {
        let (_left, next) = self.locked(|state| {
            let in_line = place.filter(|place| self.is_in_line(*place));
            state.taken -= usize::from(in_line.is_none());
            (in_line.map(|place| state.line.remove(place.key)), self.admit_next(state))
        });
        wake(next.and_then(|waiter| waiter.waker));
    }

    /// Hands a free slot to the first in line.
    fn admit_next(&self, state: &mut State) -> Option<Waiter> {
        let waiter = (state.taken < state.slots()).then(|| state.line.pop())??;
        state.taken += 1;
        self.last_admitted.store(waiter.number.get(), Ordering::Release);
        Some(waiter)
    }

    fn is_in_line(&self, place: Place) -> bool {
        place.number.get() > self.last_admitted.load(Ordering::Acquire)
    }

    /// Says whether that could be done without the lock.
    #[inline]
    fn change_word(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        let change = |word| change(word).filter(|_| word & LOCKED == 0);
        self.word.fetch_update(Ordering::AcqRel, Ordering::Acquire, change).is_ok()
    }

    /// Runs `change` with `taken` exact, and hands the count back to the word if it may have it.
    fn locked<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        if self.word.load(Ordering::Acquire) != LOCKED {
            state.taken = state.slots() - self.word.swap(LOCKED, Ordering::AcqRel) / ONE_SLOT;
        }
        let output = change(&mut state);
        if let Some(free) = state.slots().checked_sub(state.taken).filter(|_| state.line.is_empty())
        {
            self.word.store(free * ONE_SLOT, Ordering::Release);
        }
        output
    }
}

/// A place in line that turns into a slot.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    /// `None` once its holder knows that it has a slot.
    place: Option<Place>,
    aborted: Option<AbortFlag>,
}

#[derive(Clone, Copy)]
struct Place {
    number: NonZeroU64,
    key: Key,
    /// How often it may still be held back. A list polls a woken future again at once, but a call
    /// under a nested `block_on` must get through in the end.
    holds_left: u8,
}

impl Pass {
    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.place.is_none()
    }

    pub(crate) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(place) = self.place.filter(|place| self.gate.is_in_line(*place)) {
            let mut waker = Some(cx.waker().clone());
            let mut state = self.gate.state.lock();
            if self.gate.is_in_line(place) {
                let waiter = state.line.get_mut(place.key).expect("a pass keeps its place");
                mem::swap(&mut waiter.waker, &mut waker);
                return Poll::Pending;
            }
        }
        // Either way it is about to be dropped. It is woken in case it is not.
        let is_aborted = self.aborted.take().is_some_and(|flag| flag.is_raised());
        if let Some(place) = self.place.as_mut().filter(|place| place.holds_left > 0)
            && (is_aborted || time::is_overdue())
        {
            place.holds_left -= 1;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.place = None;
        Poll::Ready(())
    }
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        if !(self.has_slot() && self.gate.change_word(|word| word.checked_add(ONE_SLOT))) {
            self.gate.leave_locked(self.place);
        }
    }
}
