//! A limit on calls at once, with a line, that can change while in use.
//!
//! Invariants:
//! 1. A call has its slot from the moment that the line starts it, whether or not it knows yet.
//! 2. Nobody waits while a slot is free, so a newcomer cannot overtake.
//! 3. Dropping a [`Permit`] is the only way to give up a slot or a place.
//! 4. While nobody waits and the limit is not exceeded, the free slots are counted in an atomic
//!    word, and the line's `unlisted` is stale. Otherwise the word is `LOCKED`.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use super::{EntryId, Line, has_room};
use crate::{
    Fault,
    call::cancel,
    time,
    util::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
        coop, wake,
    },
};

/// In `Limiter::word`: every change must go through the lock.
const LOCKED: usize = 1;
const ONE_SLOT: usize = 2;
const UNLIMITED: usize = usize::MAX / ONE_SLOT;

type Waiters = Line<Option<Waker>>;

pub(crate) struct Limiter {
    /// The number of free slots, unless it has the `LOCKED` bit.
    word: AtomicUsize,
    line: Mutex<Waiters>,
}

/// `None` if the limit is exceeded.
fn free_slots(line: &Waiters) -> Option<usize> {
    line.limit.unwrap_or(UNLIMITED).min(UNLIMITED).checked_sub(line.running_count())
}

fn admit_next(line: &mut Waiters) -> Option<Option<Waker>> {
    line.start_next().map(|(_, waker)| waker.take())
}

impl Limiter {
    pub(crate) fn new(limit: Option<usize>) -> Arc<Self> {
        Arc::new(Self { word: AtomicUsize::new(LOCKED), line: Mutex::new(Line::new(limit)) })
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.line.lock().limit
    }

    pub(crate) fn set_limit(&self, limit: Option<usize>) {
        let admitted: Vec<_> = self.locked(|line| {
            line.limit = limit;
            std::iter::from_fn(|| admit_next(line)).collect()
        });
        admitted.into_iter().for_each(wake);
    }

    /// Takes a slot if that needs no lock.
    #[inline]
    pub(crate) fn try_enter(self: &Arc<Self>) -> Option<Permit> {
        self.change_word(|word| word.checked_sub(ONE_SLOT)).then(|| self.permit(None))
    }

    /// Takes a slot, or else a place in a line that is shorter than `queue_limit`.
    pub(crate) fn enter(self: &Arc<Self>, queue_limit: Option<usize>) -> Result<Permit, Fault> {
        let entry = self.locked(|line| {
            if line.has_free_slot() {
                line.unlisted += 1;
                return Ok(None);
            }
            let has_place = has_room(line.waiting_count(), queue_limit);
            has_place.then(|| Some(line.push(None))).ok_or(Fault::Rejected)
        })?;
        // The handle has to know of its flag before the poll in which the wait ends.
        entry.and_then(|_| cancel::abort_flag());
        Ok(self.permit(entry))
    }

    #[inline]
    fn permit(self: &Arc<Self>, entry: Option<EntryId>) -> Permit {
        let stage = if entry.is_some() { Stage::Queued } else { Stage::Admitted };
        Permit { limiter: Arc::clone(self), entry: entry.unwrap_or(EntryId::NONE), stage }
    }

    fn leave_locked(&self, entry: EntryId) {
        let (_own_waker, next) = self.locked(|line| {
            line.unlisted -= usize::from(entry == EntryId::NONE);
            ((entry != EntryId::NONE).then(|| line.remove(entry)), admit_next(line))
        });
        wake(next.flatten());
    }

    /// Says whether that could be done without the lock.
    #[inline]
    fn change_word(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        let change = |word| change(word).filter(|_| word & LOCKED == 0);
        self.word.fetch_update(Ordering::AcqRel, Ordering::Acquire, change).is_ok()
    }

    /// Runs `change` with the line exact, and hands the count back to the word if it may have it.
    fn locked<T>(&self, change: impl FnOnce(&mut Waiters) -> T) -> T {
        let mut line = self.line.lock();
        if self.word.load(Ordering::Acquire) != LOCKED {
            let free = self.word.swap(LOCKED, Ordering::AcqRel) / ONE_SLOT;
            line.unlisted = 0;
            line.unlisted = free_slots(&line).expect("the word was in use") - free;
        }
        let output = change(&mut line);
        if let Some(free) = free_slots(&line).filter(|_| line.waiting_count() == 0) {
            self.word.store(free * ONE_SLOT, Ordering::Release);
        }
        output
    }
}

/// A place in line that turns into a slot.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    /// `NONE` for a slot that is not listed.
    entry: EntryId,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    Queued,
    /// It has a slot, but got it when a timeout around it had expired.
    Overdue,
    Admitted,
}

impl Permit {
    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.stage == Stage::Admitted
    }

    pub(crate) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        if self.has_slot() {
            return Poll::Ready(Ok(()));
        }
        let mut waker = Some(cx.waker().clone());
        let mut line = self.limiter.line.lock();
        if !line.is_running(self.entry) {
            mem::swap(line.get_mut(self.entry).expect("a permit keeps its entry"), &mut waker);
            return Poll::Pending;
        }
        drop(line);
        // Its handle drops it as soon as this poll returns.
        if cancel::abort_flag().is_some_and(|flag| flag.is_raised()) {
            return Poll::Pending;
        }
        let is_same_poll = time::has_held_back();
        if !time::is_overdue() {
            self.stage = Stage::Admitted;
            return Poll::Ready(Ok(()));
        }
        // So does the timeout, unless it only borrows the call or a `block_on` lies in between.
        if mem::replace(&mut self.stage, Stage::Overdue) == Stage::Overdue && is_same_poll {
            return Poll::Ready(Err(Fault::TimedOut));
        }
        coop::wake_after_yield(cx);
        Poll::Pending
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        let is_listed = self.entry != EntryId::NONE;
        if is_listed || !self.limiter.change_word(|word| word.checked_add(ONE_SLOT)) {
            self.limiter.leave_locked(self.entry);
        }
    }
}
