//! A concurrency limit with a wait queue. The limit can change while it is in use.
//!
//! While nobody waits, a call without a key takes and frees its slot with one atomic update of
//! `Limiter::word`. Such a slot is *unlisted*: it has no entry in the queue. Everything else goes
//! through the lock. A call with a key that need not wait gets an unlisted slot there too, which counts
//! for its key.
//!
//! Invariants:
//! 1. A call has its slot from the moment that the queue starts it, even if it has not been polled
//!    since.
//! 2. Nobody waits who could have a slot, so a new call cannot overtake.
//! 3. Dropping a [`Reservation`] is the only way to give up a slot or a place in the queue.
//! 4. The word is either `LOCKED`, or the number of free slots times `ONE_SLOT`. It holds that
//!    number only while nobody waits and the limit is not exceeded, and the queue's `unlisted` is
//!    stale for that time.
//! 5. Only [`Limiter::locked`] switches the word between the two, and whatever changes the queue's
//!    counts or limits runs inside it.

mod reservation;
#[cfg(feature = "http")]
mod streams;

use std::{mem, sync::Arc, task::Waker, time::Duration};

pub(super) use self::reservation::HeldSlot;
use self::reservation::Queued;
pub(crate) use self::reservation::Reservation;
#[cfg(feature = "http")]
pub(crate) use self::streams::OpenStream;
use super::{EntryId, Shed, WaitQueue, groups::GroupId, has_room};
use crate::{
    Key,
    call::{Mistakes, Refusal, options},
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering},
        wake,
    },
};

/// The value of `Limiter::word` while every change must go through the lock.
const LOCKED: usize = 1;
/// What one free slot adds to the word. The lowest bit is left for `LOCKED`.
const ONE_SLOT: usize = 2;
/// The most slots that the word can count. It takes the place of any higher limit, or of none.
const UNLIMITED: usize = usize::MAX / ONE_SLOT;

type Waiters = WaitQueue<Waiter>;

struct Waiter {
    waker: Option<Waker>,
    since: Moment,
}

pub(crate) struct Limiter {
    /// The number of free slots, or `LOCKED`. See invariant 4.
    word: AtomicUsize,
    /// Whether there is a limit per key, so that a call with a key must take the lock.
    tells_keys_apart: AtomicBool,
    /// Whether a [`HeldSlot`] comes on top of the limit, rather than counting against it.
    holds_on_top: bool,
    state: Mutex<LimiterState>,
    mistakes: Mistakes,
}

struct LimiterState {
    queue: Waiters,
    shed: Option<Shed>,
    queue_limit_per_key: Option<usize>,
    /// The limit as it was set. The queue's limit is higher by `held_on_top`, up to `most_slots`.
    limit: Option<usize>,
    /// The number of [`HeldSlot`]s. They are counted only if the limiter `holds_on_top`.
    held_on_top: usize,
    most_slots: usize,
    /// The number of [`OpenStream`]s.
    #[cfg(feature = "http")]
    open_streams: usize,
}

impl LimiterState {
    fn has_place_for(&self, key: Option<&Key>, queue_limit: Option<usize>) -> bool {
        let own_limit = key.zip(self.queue_limit_per_key);
        has_room(self.queue.waiting_count(), queue_limit)
            && own_limit.is_none_or(|(key, limit)| self.queue.waiting_count_of(key) < limit)
    }
}

/// Returns the number of free slots, or `None` if more are taken than a lowered limit allows.
fn free_slots(queue: &Waiters) -> Option<usize> {
    queue.limit.unwrap_or(UNLIMITED).min(UNLIMITED).checked_sub(queue.running_count())
}

/// Whether the queue counts as empty for shedding. If a slot is free, the calls that wait are held up
/// only by the limit of their own key, which is not overload.
fn is_clear(queue: &Waiters) -> bool {
    queue.waiting_count() == 0 || queue.has_slot_for(None)
}

/// A waiting call that has just been given a slot.
struct Admitted {
    /// The waker to wake after unlocking. A call that has not been polled yet has none.
    waker: Option<Waker>,
}

/// What a call has in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Ticket {
    /// This is `NONE` for an unlisted slot.
    entry: EntryId,
    /// The group that an unlisted slot counts for, if it has a key.
    group: GroupId,
}

impl Ticket {
    const UNLISTED: Self = Self { entry: EntryId::NONE, group: GroupId::NONE };
}

/// Where a call that went through the lock has ended up.
enum Placement {
    Running(GroupId),
    Queued {
        entry: EntryId,
        /// How long it may wait before it is shed.
        longest_wait: Option<Duration>,
    },
}

/// Gives a slot to the next waiting call, if there is one that can have it.
fn admit_next(queue: &mut Waiters) -> Option<Admitted> {
    if queue.waiting_count() == 0 {
        return None;
    }
    queue.start_next().map(|(_, waiter)| Admitted { waker: waiter.waker.take() })
}

impl Limiter {
    pub(crate) fn new(limit: Option<usize>) -> Arc<Self> {
        Self::with_most_slots(limit, None)
    }

    /// Creates a limiter whose held slots come on top of `limit`, up to `most_slots` in all. The
    /// adaptive limit needs that, since it measures only calls and knows nothing of held slots.
    pub(crate) fn with_most_slots(limit: Option<usize>, most_slots: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            word: AtomicUsize::new(LOCKED),
            tells_keys_apart: AtomicBool::new(false),
            holds_on_top: most_slots.is_some(),
            mistakes: Mistakes::default(),
            state: Mutex::new(LimiterState {
                queue: WaitQueue::new(limit),
                shed: None,
                queue_limit_per_key: None,
                limit,
                held_on_top: 0,
                most_slots: most_slots.unwrap_or(usize::MAX),
                #[cfg(feature = "http")]
                open_streams: 0,
            }),
        })
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.state.lock().limit
    }

    pub(crate) fn set_limit(&self, limit: Option<usize>) {
        self.change_limits(|state| state.limit = limit);
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn set_most_slots(&self, most_slots: usize) {
        self.change_limits(|state| state.most_slots = most_slots);
    }

    /// Takes a slot even if none is free. This is for a call that has one, and is about to free it.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn duplicate_slot(self: &Arc<Self>) -> Reservation {
        self.locked(|state| state.queue.unlisted += 1);
        Reservation::new(self, Ticket::UNLISTED, None)
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn held_slots(&self) -> usize {
        self.state.lock().held_on_top
    }

    pub(crate) fn set_limit_per_key(&self, limit: usize) {
        self.change_limits(|state| state.queue.set_limit_per_key(limit));
        self.tells_keys_apart.store(true, Ordering::Release);
    }

    /// Sets the limit of one key. `None` returns the key to the limit that every key has.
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

    /// Applies `change`, and then starts and wakes every waiting call that the new limits allow.
    fn change_limits(&self, change: impl FnOnce(&mut LimiterState)) {
        let admitted: Vec<_> = self.locked(|state| {
            change(state);
            let LimiterState { queue, limit, held_on_top, most_slots, .. } = state;
            queue.limit = limit.map(|limit| limit.saturating_add(*held_on_top).min(*most_slots));
            std::iter::from_fn(|| admit_next(queue)).collect()
        });
        admitted.into_iter().for_each(|call| wake(call.waker));
    }

    /// Takes a slot for the current call, or else a place in the queue if that is shorter than
    /// `queue_limit`.
    #[inline(always)]
    pub(crate) fn enter(
        self: &Arc<Self>,
        queue_limit: Option<usize>,
    ) -> Result<Reservation, Refusal> {
        let has_key = self.tells_keys_apart() && options::has_key();
        self.enter_or_else(has_key, || self.enter_current_locked(has_key, queue_limit))
    }

    /// As [`Self::enter`], for a call whose options are not current, and with no limit on the queue.
    #[cfg(feature = "http")]
    #[inline]
    pub(crate) fn enter_as(
        self: &Arc<Self>,
        key: Option<&Key>,
        priority: i32,
    ) -> Result<Reservation, Refusal> {
        self.enter_or_else(key.is_some(), || self.enter_locked(key, priority, None))
    }

    /// Returns whether `key` holds as many slots as it may.
    #[cfg(feature = "http")]
    pub(crate) fn is_at_own_limit(&self, key: &Key) -> bool {
        !self.state.lock().queue.is_under_own_limit(key)
    }

    /// Takes an unlisted slot if it can, and otherwise leaves the call to `enter_locked`.
    #[inline(always)]
    fn enter_or_else(
        self: &Arc<Self>,
        has_key: bool,
        enter_locked: impl FnOnce() -> Option<(Ticket, Option<Queued>)>,
    ) -> Result<Reservation, Refusal> {
        let (ticket, queued) = if !has_key && self.change_word(|word| word.checked_sub(ONE_SLOT)) {
            (Ticket::UNLISTED, None)
        } else {
            enter_locked().ok_or(Refusal::QueueFull)?
        };
        Ok(Reservation::new(self, ticket, queued))
    }

    #[inline(never)]
    fn enter_current_locked(
        &self,
        has_key: bool,
        queue_limit: Option<usize>,
    ) -> Option<(Ticket, Option<Queued>)> {
        let key = has_key.then(options::key).flatten();
        self.enter_locked(key.as_ref(), options::priority(), queue_limit)
    }

    /// The slow path of [`Self::enter`]. Returns `None` if the queue is full.
    fn enter_locked(
        &self,
        key: Option<&Key>,
        priority: i32,
        queue_limit: Option<usize>,
    ) -> Option<(Ticket, Option<Queued>)> {
        // A call with no key comes here only if it is likely to wait. It reads the clock before it
        // takes the lock, for which every waiting call contends.
        let now = key.is_none().then(Moment::now);
        let placement = self.locked(|state| {
            if let Some(group) = state.queue.take_unlisted(key) {
                return Some(Placement::Running(group));
            }
            if !state.has_place_for(key, queue_limit) {
                return None;
            }
            let LimiterState { queue, shed, .. } = state;
            let waiter = Waiter { waker: None, since: now.unwrap_or_else(Moment::now) };
            let entry = queue.push(waiter, priority, key.cloned());
            let longest_wait = shed.map(|shed| shed.longest_wait(queue.newest_first));
            Some(Placement::Queued { entry, longest_wait })
        })?;
        Some(match placement {
            Placement::Running(group) => (Ticket { group, ..Ticket::UNLISTED }, None),
            Placement::Queued { entry, longest_wait } => {
                (Ticket { entry, ..Ticket::UNLISTED }, Some(Queued::new(longest_wait)))
            }
        })
    }

    /// Stores `waker` in the entry, and returns whether the entry has a slot.
    fn register_waker(&self, entry: EntryId, waker: &Waker) -> bool {
        // This is declared before the guard, so that the old waker is dropped after unlocking.
        let mut waker = Some(waker.clone());
        let queue = &mut self.state.lock().queue;
        mem::swap(&mut queue.get_mut(entry).expect("a claim keeps its entry").waker, &mut waker);
        queue.is_running(entry)
    }

    /// Gives up a slot or a place in the queue, and starts the next call if there is a slot for it.
    #[inline(never)]
    fn leave_locked(&self, Ticket { entry, group }: Ticket) {
        // The removed entry is returned so that its waker is dropped outside the lock.
        let (_own_waker, next) = self.locked(|LimiterState { queue, .. }| {
            let removed = if entry == EntryId::NONE {
                queue.free_unlisted(group);
                None
            } else {
                Some(queue.remove(entry))
            };
            (removed, admit_next(queue))
        });
        wake(next.and_then(|call| call.waker));
    }

    /// Applies `change` to the word, without the lock. Returns false if the word is `LOCKED` or
    /// `change` returns `None`, and the caller must then take the lock.
    #[inline]
    fn change_word(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        let change = |word| change(word).filter(|_| word & LOCKED == 0);
        self.word.fetch_update(Ordering::AcqRel, Ordering::Acquire, change).is_ok()
    }

    /// Runs `change` under the lock, with the fast path closed and the queue's counts exact.
    /// Afterwards it reopens the fast path if invariant 4 allows.
    fn locked<T>(&self, change: impl FnOnce(&mut LimiterState) -> T) -> T {
        let state = &mut *self.state.lock();
        let LimiterState { queue, shed, .. } = state;
        if self.word.load(Ordering::Acquire) != LOCKED {
            // After the swap, no slot is taken or freed without the lock. Every slot that is
            // neither free nor listed is unlisted. With `unlisted` at 0, `free_slots` is the limit
            // less the listed slots, so subtracting the free ones leaves that number.
            let free = self.word.swap(LOCKED, Ordering::AcqRel) / ONE_SLOT;
            queue.unlisted = 0;
            queue.unlisted = free_slots(queue).expect("the word was in use") - free;
        }
        if let Some(shed) = shed {
            queue.newest_first = shed.check(is_clear(queue));
        }
        let output = change(state);
        let LimiterState { queue, shed, .. } = state;
        if let Some(shed) = shed.as_mut().filter(|shed| shed.was_empty()) {
            shed.check(is_clear(queue));
        }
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
