//! A queue of calls that wait for tokens, by priority and then by arrival.
//!
//! # Passing over
//!
//! A waiter takes its tokens in its own poll. So a future that is at the front but is no longer
//! polled, for example because its task is busy with another future, would block everyone behind
//! it. To prevent that, every waiter sets a timer for about its own ready time. If it then finds
//! that the first waiter's tokens are due and still unused:
//!
//! 1. It wakes the first waiter, notes that in a [`Reminder`], and sleeps for [`GRACE`]. Since the
//!    first waiter was woken earlier, it is ahead in tokio's run queue, however busy that is.
//! 2. If the queue has not moved by then, it *passes over* the waiters at the front that were woken
//!    and have not been polled.
//! 3. A waiter that was passed over gets its old place back when it is next polled.
//!
//! # Invariants
//!
//! 1. Only the first waiter may take tokens. When it leaves, the next one is woken.
//! 2. A waiter keeps its entry in the [`WaitQueue`] until it leaves. That queue's slots are not
//!    otherwise used here, so an entry that is "running" there is one that was passed over.
//! 3. `loads` sums the waiters that have not been passed over.

use std::{task::Waker, time::Duration};

use smallvec::SmallVec;

use super::load::Load;
use crate::{
    admission::{EntryId, WaitQueue},
    time::Moment,
    util::wake,
};

/// How long a woken waiter has to be polled before the waiters behind it may pass over it.
pub(super) const GRACE: Duration = Duration::from_millis(10);

pub(super) struct TokenQueue {
    waiters: WaitQueue<Waiter>,
    /// The load of the waiters of each priority, the lowest first. See invariant 3.
    loads: SmallVec<[(i32, Load); 1]>,
    /// How many calls have ever joined.
    arrivals: u64,
    /// The total load of the calls that have left from the front, or were passed over there.
    departures: Load,
    /// How many calls have left from behind the front since every `front_at` was last recomputed.
    left_early: usize,
    /// The last waiter that got its place back. Waiters that were passed over mostly return in
    /// order, so the search for the next one's place starts here.
    last_requeued: Option<EntryId>,
    /// The longest former interval from which a waiter's timer may have been computed.
    timer_interval: Duration,
    /// Refunded tokens that did not fit into the bucket, as refill time. See `Bucket::settle`.
    pub(super) surplus: Duration,
}

impl Default for TokenQueue {
    fn default() -> Self {
        Self {
            // Under a limit for each key, most queues never have a second waiter.
            waiters: WaitQueue::with_capacity(1),
            loads: SmallVec::new(),
            arrivals: 0,
            departures: Load::NONE,
            left_early: 0,
            last_requeued: None,
            timer_interval: Duration::ZERO,
            surplus: Duration::ZERO,
        }
    }
}

struct Waiter {
    /// The waiter's number in order of arrival, by which it finds its place again.
    arrival: u64,
    priority: i32,
    cost: u32,
    since: Moment,
    polled_at: Moment,
    /// The value of `departures` at which this waiter expects to be first. The difference between
    /// the two estimates the load ahead of it, without a walk through the queue.
    front_at: Load,
    /// `None` before the first poll, and from a wake until the next poll.
    waker: Option<Waker>,
}

/// A waiting call's handle to its entry in a [`TokenQueue`].
pub(super) struct Place {
    entry: EntryId,
    priority: i32,
    pub(super) cost: u32,
    reminder: Option<Reminder>,
}

/// Records that a call has woken the first waiter, because that waiter's tokens were unused.
#[derive(Clone, Copy)]
struct Reminder {
    at: Moment,
    /// How many calls had left from the front by then. If that changes, the queue has moved.
    departures: u64,
}

/// Wakers that were taken out under a lock. Waking or dropping one runs foreign code, so both have
/// to wait until the lock is released.
#[derive(Default)]
pub(super) struct WakeList {
    to_wake: Vec<Waker>,
    /// The wakers of calls that have left.
    to_drop: Vec<Waker>,
}

impl WakeList {
    /// Wakes and drops the wakers. No lock may be held.
    pub(super) fn wake(self) {
        for waker in self.to_wake {
            wake(Some(waker));
        }
    }
}

impl TokenQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Returns the load that would be served before a new call of this priority.
    pub(super) fn ahead_of(&self, priority: i32) -> Load {
        let at_least = self.loads.iter().rev().take_while(|(other, _)| *other >= priority);
        at_least.fold(Load::NONE, |sum, (_, load)| sum + *load)
    }

    fn change_load(&mut self, priority: i32, change: impl FnOnce(Load) -> Load) {
        let index = self.loads.partition_point(|(other, _)| *other < priority);
        if self.loads.get(index).is_none_or(|(other, _)| *other != priority) {
            self.loads.insert(index, (priority, Load::NONE));
        }
        let (_, load) = &mut self.loads[index];
        *load = change(*load);
        if load.calls == 0 {
            self.loads.remove(index);
        }
    }

    /// Returns when each waiter joined, including those that were passed over.
    pub(super) fn arrival_times(&self) -> impl Iterator<Item = Moment> {
        self.waiters.iter().map(|waiter| waiter.since)
    }

    pub(super) fn join(&mut self, priority: i32, cost: u32, since: Moment) -> Place {
        let front_at = self.departures + self.ahead_of(priority);
        self.change_load(priority, |all| all + Load::of_call(cost));
        self.arrivals += 1;
        let waiter = Waiter {
            arrival: self.arrivals,
            priority,
            cost,
            since,
            polled_at: Moment::LONG_AGO,
            front_at,
            waker: None,
        };
        Place { entry: self.waiters.push(waiter, priority, None), priority, cost, reminder: None }
    }

    pub(super) fn leave(&mut self, place: &Place, wake_list: &mut WakeList) {
        let was_first = self.is_first(place);
        let load = Load::of_call(place.cost);
        if !self.waiters.is_running(place.entry) {
            self.change_load(place.priority, |all| all - load);
        }
        wake_list.to_drop.extend(self.waiters.remove(place.entry).waker);
        if was_first {
            self.departures = self.departures + load;
            self.wake_first(wake_list);
        } else {
            self.count_early_leaver(wake_list);
        }
    }

    /// Records a poll of the call, and gives it its place back if it was passed over.
    ///
    /// `waker` is swapped with the stored one, so that the caller can drop that after unlocking.
    pub(super) fn register(&mut self, place: &Place, now: Moment, waker: &mut Option<Waker>) {
        let waiter = self.waiters.get_mut(place.entry).expect("a place keeps its entry");
        std::mem::swap(&mut waiter.waker, waker);
        waiter.polled_at = now;
        let arrival = waiter.arrival;
        if self.waiters.is_running(place.entry) {
            let hint = self.last_requeued.replace(place.entry);
            self.waiters
                .requeue(place.entry, place.priority, hint, |other| other.arrival < arrival);
            self.change_load(place.priority, |all| all + Load::of_call(place.cost));
        }
    }

    /// Returns the earliest time at which this call should check again, or `None` if it is first
    /// and its tokens are there. `due` is when the first waiter's tokens are there.
    ///
    /// This is where a call reminds the first waiter and passes over it, as the module describes.
    pub(super) fn wait_for_first(
        &mut self,
        place: &mut Place,
        due: Moment,
        interval: Duration,
        now: Moment,
        wake_list: &mut WakeList,
    ) -> Option<Moment> {
        if due > now {
            return Some(due);
        }

        // The tokens are due. A reminder is obsolete if the queue has moved since it was sent, or
        // if it was sent for tokens that were due earlier than these.
        place.reminder.take_if(|old| old.departures != self.departures.calls || old.at < due);
        if let Some(reminder) = place.reminder.take_if(|reminder| reminder.at + GRACE <= now) {
            self.pass_over_absent(reminder, due, interval, now, wake_list);
        }
        if self.is_first(place) {
            return None;
        }
        let reminder = place.reminder.get_or_insert_with(|| {
            self.wake_first(wake_list);
            Reminder { at: now, departures: self.departures.calls }
        });
        Some(reminder.at + GRACE)
    }

    /// Passes over the waiters at the front that were woken, but not polled since the `reminder`.
    ///
    /// The first waiter's tokens were `due`, and each further waiter's are taken to be due one
    /// `interval` later. A waiter whose tokens are not due yet is not late, and keeps its place.
    fn pass_over_absent(
        &mut self,
        reminder: Reminder,
        mut due: Moment,
        interval: Duration,
        now: Moment,
        wake_list: &mut WakeList,
    ) {
        // A waiter that still has its waker has not been woken, so it cannot be blamed.
        let is_absent = |first: &mut Waiter| first.polled_at < reminder.at && first.waker.is_none();
        while due <= now && self.first().is_some_and(is_absent) {
            let (_, passed_over) = self.waiters.start_next().expect("there is a first");
            wake_list.to_wake.extend(passed_over.waker.take());
            let priority = passed_over.priority;
            let load = Load::of_call(passed_over.cost);
            self.change_load(priority, |all| all - load);
            self.departures = self.departures + load;
            due = due + interval;
        }
    }

    pub(super) fn is_first(&self, place: &Place) -> bool {
        self.waiters.first() == Some(place.entry)
    }

    fn first(&mut self) -> Option<&mut Waiter> {
        self.waiters.get_mut(self.waiters.first()?)
    }

    pub(super) fn cost_of_first(&mut self) -> Option<u32> {
        self.first().map(|first| first.cost)
    }

    pub(super) fn wake_first(&mut self, wake_list: &mut WakeList) {
        wake_list.to_wake.extend(self.first().and_then(|first| first.waker.take()));
    }

    /// Wakes every waiter to set its timer again, if the rate has more than doubled since the
    /// timers may have been set.
    ///
    /// A timer that is far too late could not pass over a stalled waiter in time. But waking all
    /// waiters at each small change of the rate would cost too much.
    pub(super) fn wake_all_if_much_faster(
        &mut self,
        old: Duration,
        new: Duration,
        wake_list: &mut WakeList,
    ) {
        self.timer_interval = self.timer_interval.max(old);
        if new < self.timer_interval / 2 {
            self.timer_interval = new;
            self.wake_all(wake_list);
        }
    }

    pub(super) fn wake_all(&mut self, wake_list: &mut WakeList) {
        wake_list
            .to_wake
            .extend(self.waiters.values_mut().filter_map(|waiter| waiter.waker.take()));
    }

    /// Accounts for a call that left from behind the front.
    ///
    /// The waiters behind it now have timers that are too late. Correcting them takes a walk
    /// through the queue, so it is done only once a quarter as many have left as still wait. That
    /// keeps the amortized cost of leaving constant.
    fn count_early_leaver(&mut self, wake_list: &mut WakeList) {
        self.left_early += 1;
        if self.left_early < self.waiters.waiting_count() / 4 {
            return;
        }
        self.left_early = 0;
        let mut front_at = self.departures;
        for id in Vec::from_iter(self.waiters.waiting_ids()) {
            let waiter = self.waiters.get_mut(id).expect("it waits");
            if front_at.calls < waiter.front_at.calls {
                wake_list.to_wake.extend(waiter.waker.take());
            }
            waiter.front_at = front_at;
            front_at = front_at + Load::of_call(waiter.cost);
        }
    }

    /// Estimates the load ahead of the call at `place`. Without a place, it returns the exact load
    /// ahead of a new call of this `priority`.
    pub(super) fn ahead(&mut self, place: Option<&Place>, priority: i32) -> Load {
        let Some(place) = place else { return self.ahead_of(priority) };
        if self.is_first(place) || self.waiters.is_running(place.entry) {
            return Load::NONE;
        }
        // At most, every other waiter of the same or a higher priority is ahead.
        let upper_bound = self.ahead_of(place.priority) - Load::of_call(place.cost);
        let front_at =
            &mut self.waiters.get_mut(place.entry).expect("a place keeps its entry").front_at;
        if front_at.calls <= self.departures.calls {
            // The call expected to be first by now and is not, so others have gone ahead of it
            // since, such as calls of a higher priority. Start again from the upper bound.
            *front_at = self.departures + upper_bound;
        }
        (*front_at - self.departures).min(upper_bound)
    }
}
