//! A limit on calls at once, with a line, that can change while in use.
//!
//! Invariants:
//! 1. A call has its slot from the moment that the line starts it, whether or not it knows yet.
//! 2. Nobody waits who could have a slot, so a newcomer cannot overtake.
//! 3. Dropping a [`Reservation`] is the only way to give up a slot or a place.
//! 4. While nobody waits and the limit is not exceeded, the free slots are counted in an atomic
//!    word, and the line's `unlisted` is stale. Otherwise the word is `LOCKED`.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use super::{EntryId, Shed, WaitQueue, has_room};
use crate::{
    Key,
    call::{Mistake, Mistakes, PreStartCheck, Refusal, options},
    snapshot::{Inspect, LayerSnapshot},
    time::{Moment, ReusedTimer, Timer},
    util::{
        Mutex, Rare,
        atomic::{AtomicBool, AtomicUsize, Ordering},
        wake,
    },
};

/// In `Limiter::word`: every change must go through the lock.
const LOCKED: usize = 1;
const ONE_SLOT: usize = 2;
const UNLIMITED: usize = usize::MAX / ONE_SLOT;

type Waiters = WaitQueue<Waiter>;

struct Waiter {
    waker: Option<Waker>,
    since: Moment,
}

pub(crate) struct Limiter {
    /// The number of free slots, unless it has the `LOCKED` bit.
    word: AtomicUsize,
    tells_keys_apart: AtomicBool,
    /// If set, a [`HeldSlot`] comes on top of the limit, up to this many slots in all.
    most_slots: Option<usize>,
    state: Mutex<LimiterState>,
    mistakes: Mistakes,
}

struct LimiterState {
    queue: Waiters,
    shed: Option<Shed>,
    queue_limit_per_key: Option<usize>,
    /// As it was set. The line's is higher by `held_on_top`.
    limit: Option<usize>,
    held_on_top: usize,
}

impl LimiterState {
    fn has_place_for(&self, key: Option<&Key>, queue_limit: Option<usize>) -> bool {
        let own_limit = key.zip(self.queue_limit_per_key);
        has_room(self.queue.waiting_count(), queue_limit)
            && own_limit.is_none_or(|(key, limit)| self.queue.waiting_count_of(key) < limit)
    }
}

/// `None` if the limit is exceeded.
fn free_slots(queue: &Waiters) -> Option<usize> {
    queue.limit.unwrap_or(UNLIMITED).min(UNLIMITED).checked_sub(queue.running_count())
}

fn admit_next(queue: &mut Waiters) -> Option<Option<Waker>> {
    queue.start_next().map(|(_, waiter)| waiter.waker.take())
}

impl Limiter {
    pub(crate) fn new(limit: Option<usize>) -> Arc<Self> {
        Self::with_most_slots(limit, None)
    }

    /// For a limit that is found from the calls alone, and so knows nothing of held slots.
    pub(crate) fn with_most_slots(limit: Option<usize>, most_slots: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            word: AtomicUsize::new(LOCKED),
            tells_keys_apart: AtomicBool::new(false),
            most_slots,
            mistakes: Mistakes::default(),
            state: Mutex::new(LimiterState {
                queue: WaitQueue::new(limit),
                shed: None,
                queue_limit_per_key: None,
                limit,
                held_on_top: 0,
            }),
        })
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.state.lock().limit
    }

    pub(crate) fn set_limit(&self, limit: Option<usize>) {
        self.change_limits(|state| state.limit = limit);
    }

    pub(crate) fn set_limit_per_key(&self, limit: usize) {
        self.change_limits(|state| state.queue.set_limit_per_key(limit));
        self.tells_keys_apart.store(true, Ordering::Release);
    }

    /// `None` returns the key to the limit that every key has.
    pub(crate) fn set_limit_of(&self, key: &Key, limit: Option<usize>) {
        self.change_limits(|state| state.queue.tell_keys_apart().set_limit_of(key, limit));
    }

    pub(crate) fn set_queue_limit_per_key(&self, limit: Option<usize>) {
        let mut state = self.state.lock();
        state.queue_limit_per_key = limit;
        if limit.is_some() {
            state.queue.tell_keys_apart();
            self.tells_keys_apart.store(true, Ordering::Release);
        }
    }

    #[inline]
    pub(crate) fn tells_keys_apart(&self) -> bool {
        self.tells_keys_apart.load(Ordering::Acquire)
    }

    pub(crate) fn set_shed(&self, shed: Shed) {
        self.state.lock().shed = Some(shed);
    }

    fn change_limits(&self, change: impl FnOnce(&mut LimiterState)) {
        let admitted: Vec<_> = self.locked(|state| {
            change(state);
            let LimiterState { queue, limit, held_on_top, .. } = state;
            let most = self.most_slots.unwrap_or(usize::MAX);
            queue.limit = limit.map(|limit| limit.saturating_add(*held_on_top).min(most));
            std::iter::from_fn(|| admit_next(queue)).collect()
        });
        admitted.into_iter().for_each(wake);
    }

    /// Takes a slot for the current call, or else a place in a line shorter than `queue_limit`.
    #[inline(always)]
    pub(crate) fn enter(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Reservation, Refusal> {
        let has_key = self.tells_keys_apart() && options::has_key();
        let (entry, queued) = if !has_key && self.change_word(|word| word.checked_sub(ONE_SLOT)) {
            (EntryId::NONE, None)
        } else {
            self.enter_locked(has_key, queue_limit).ok_or(Refusal::QueueFull)?
        };
        Ok(Reservation { limiter: Arc::clone(self), entry, queued: queued.into() })
    }

    #[inline(never)]
    fn enter_locked(
        &self,
        has_key: bool,
        queue_limit: Option<usize>,
    ) -> Option<(EntryId, Option<Queued>)> {
        let key = has_key.then(options::key).flatten();
        // All that can be done outside the lock is, since every waiting call contends for it.
        let (priority, waiter) =
            (options::priority(), Waiter { waker: None, since: Moment::now() });
        let (entry, is_queued, longest_wait) = self.locked(|state| {
            let has_slot = state.queue.has_slot_for(key.as_ref());
            if has_slot && key.is_none() {
                state.queue.unlisted += 1;
                return Some((EntryId::NONE, false, None));
            }
            if !has_slot && !state.has_place_for(key.as_ref(), queue_limit) {
                return None;
            }
            let LimiterState { queue, shed, .. } = state;
            let entry = queue.push(waiter, priority, key);
            if has_slot {
                queue.start_next();
            }
            Some((entry, !has_slot, shed.map(|shed| shed.longest_wait(queue.newest_first))))
        })?;
        let expiry = || longest_wait.map(|wait| Box::new(ReusedTimer::after(wait)));
        Some((
            entry,
            is_queued.then(|| Queued {
                pre_start_check: PreStartCheck::new(),
                waker: WakerState::NotRegistered,
                expiry: expiry(),
            }),
        ))
    }

    /// Says whether the entry has a slot, and leaves `waker` with it.
    fn has_slot_or_listens(&self, entry: EntryId, waker: &Waker) -> bool {
        // Declared first, so that the old one is dropped after the lock is released.
        let mut waker = Some(waker.clone());
        let queue = &mut self.state.lock().queue;
        mem::swap(&mut queue.get_mut(entry).expect("a claim keeps its entry").waker, &mut waker);
        queue.is_running(entry)
    }

    #[inline(never)]
    fn leave_locked(&self, entry: EntryId) {
        let (_own_waker, next) = self.locked(|LimiterState { queue, .. }| {
            queue.unlisted -= usize::from(entry == EntryId::NONE);
            ((entry != EntryId::NONE).then(|| queue.remove(entry)), admit_next(queue))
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
    fn locked<T>(&self, change: impl FnOnce(&mut LimiterState) -> T) -> T {
        let state = &mut *self.state.lock();
        let LimiterState { queue, shed, .. } = state;
        if self.word.load(Ordering::Acquire) != LOCKED {
            let free = self.word.swap(LOCKED, Ordering::AcqRel) / ONE_SLOT;
            queue.unlisted = 0;
            queue.unlisted = free_slots(queue).expect("the word was in use") - free;
        }
        if let Some(shed) = shed {
            // With a slot free, those who wait do so only for their own key.
            let is_clear = queue.waiting_count() == 0 || queue.has_slot_for(None);
            queue.newest_first = shed.check(is_clear, Moment::now());
        }
        let output = change(state);
        let queue = &state.queue;
        if let Some(free) = free_slots(queue).filter(|_| queue.waiting_count() == 0) {
            self.word.store(free * ONE_SLOT, Ordering::Release);
        }
        output
    }
}

impl Inspect for Limiter {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        self.locked(|LimiterState { queue, .. }| queue.inspect(layer, |waiter| waiter.since));
    }
}

/// A place in line that turns into a slot.
pub(crate) struct Reservation {
    limiter: Arc<Limiter>,
    /// `NONE` for a slot that is not listed.
    entry: EntryId,
    /// Empty once it knows that it has its slot.
    queued: Rare<Queued>,
}

struct Queued {
    pre_start_check: PreStartCheck,
    waker: WakerState,
    /// Under shedding, this ends the wait.
    expiry: Option<Box<ReusedTimer>>,
}

#[derive(PartialEq, Eq)]
#[repr(u32)] // Futures that hold a single byte are slower to move.
enum WakerState {
    NotRegistered,
    Registered,
}

impl Reservation {
    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.queued.is_none()
    }

    /// Warns that the call came with no key, if the limit goes by keys.
    pub(crate) fn warn_if_per_key(&self) {
        let limiter = &self.limiter;
        limiter.mistakes.warn_if(Mistake::OptionsInsidePerKey, || limiter.tells_keys_apart());
    }

    pub(crate) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if let Some(Queued { pre_start_check, waker, expiry }) = &mut *self.queued {
            // A call that has waited is nearly always woken for its slot, and needs no new waker.
            let is_woken = mem::replace(waker, WakerState::Registered) == WakerState::Registered
                && self.limiter.state.lock().queue.is_running(self.entry);
            if !is_woken && !self.limiter.has_slot_or_listens(self.entry, cx.waker()) {
                let Some(expiry) = expiry else { return Poll::Pending };
                return Pin::new(&mut **expiry).poll(cx).map(|()| Err(Refusal::Shed));
            }
            ready!(pre_start_check.poll(cx))?;
            expiry.iter_mut().for_each(|expiry| Pin::new(&mut **expiry).stop());
            *self.queued = None;
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        let is_listed = self.entry != EntryId::NONE;
        if is_listed || !self.limiter.change_word(|word| word.checked_add(ONE_SLOT)) {
            self.limiter.leave_locked(self.entry);
        }
    }
}

/// A slot with no call in it.
pub(super) struct HeldSlot(Reservation);

impl HeldSlot {
    pub(super) fn new(slot: Reservation) -> Self {
        if slot.limiter.most_slots.is_some() {
            slot.limiter.change_limits(|state| state.held_on_top += 1);
        }
        Self(slot)
    }
}

impl Drop for HeldSlot {
    fn drop(&mut self) {
        if self.0.limiter.most_slots.is_some() {
            self.0.limiter.change_limits(|state| state.held_on_top -= 1);
        }
    }
}
