//! The calls that wait for the tokens of one key.
//!
//! Invariants:
//! 1. Only the first in line may take a token. Whoever makes another call the first wakes it.
//! 2. Every call also has a timer for about the time of its own turn. If it finds then that a token
//!    lies unused, it wakes the first and waits for `GRACE`, which puts it behind the first in
//!    tokio's queue however busy that is. Then it passes over those who should have come and did
//!    not. They keep their entry, as "running" ones, and get their place back when they are polled.

use std::{collections::BTreeMap, task::Waker, time::Duration};

use super::load::Load;
use crate::{
    admission::{EntryId, WaitQueue},
    time::Moment,
    util::wake,
};

/// How long a call that was woken for its token may take to come.
pub(super) const GRACE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Queue {
    line: WaitQueue<Waiter>,
    /// By priority, without those that were passed over.
    loads: BTreeMap<i32, Load>,
    arrivals: u64,
    /// Those that have left from the front.
    departures: Load,
    /// How many have left from behind the first since the turns were last counted.
    left_early: usize,
    /// Calls that were passed over mostly come back in their order.
    last_requeued: Option<EntryId>,
    /// The longest former interval that a timer may still go by.
    timed_for: Duration,
    /// What refunds had left over, for the first in line.
    pub(super) surplus: Duration,
}

struct Waiter {
    arrival: u64,
    priority: i32,
    cost: u32,
    since: Moment,
    polled_at: Moment,
    /// The departures at which it expects to be first.
    turn: Load,
    waker: Option<Waker>,
}

/// A call's own record of its place.
pub(super) struct Place {
    entry: EntryId,
    priority: i32,
    pub(super) cost: u32,
    reminder: Option<Reminder>,
}

/// A call has woken the first in line for a token that lies unused.
#[derive(Clone, Copy)]
struct Reminder {
    at: Moment,
    /// It holds for as long as this count does.
    departures: u64,
}

/// Wakers that were taken out under the lock.
#[derive(Default)]
pub(super) struct Woken {
    due: Vec<Waker>,
    /// Those of calls that have left, which are only dropped.
    spent: Vec<Waker>,
}

impl Woken {
    /// After the lock.
    pub(super) fn wake(self) {
        self.due.into_iter().map(Some).for_each(wake);
    }
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    /// What would go before a new call of this priority.
    fn ahead_of(&self, priority: i32) -> Load {
        self.loads.range(priority..).fold(Load::NONE, |sum, (_, load)| sum + *load)
    }

    fn change_load(&mut self, priority: i32, change: impl FnOnce(Load) -> Load) {
        let load = self.loads.entry(priority).or_default();
        *load = change(*load);
        if load.calls == 0 {
            self.loads.remove(&priority);
        }
    }

    /// When each call came.
    pub(super) fn waiters(&self) -> impl Iterator<Item = Moment> {
        self.line.iter().map(|waiter| waiter.since)
    }

    pub(super) fn join(&mut self, priority: i32, cost: u32, since: Moment) -> Place {
        let turn = self.departures + self.ahead_of(priority);
        self.change_load(priority, |all| all + Load::of_call(cost));
        self.arrivals += 1;
        let (arrival, polled_at) = (self.arrivals, Moment::LONG_AGO);
        let waiter = Waiter { arrival, priority, cost, since, polled_at, turn, waker: None };
        Place { entry: self.line.push(waiter, priority, None), priority, cost, reminder: None }
    }

    pub(super) fn leave(&mut self, place: &Place, woken: &mut Woken) {
        let (was_first, load) = (self.is_first(place), Load::of_call(place.cost));
        if !self.line.is_running(place.entry) {
            self.change_load(place.priority, |all| all - load);
        }
        woken.spent.extend(self.line.remove(place.entry).waker);
        if was_first {
            self.departures = self.departures + load;
            self.wake_first(woken);
        } else {
            self.count_early_leaver(woken);
        }
    }

    /// Notes that the call is polled, and swaps `waker` with the one that it left last time.
    pub(super) fn attend(&mut self, place: &Place, now: Moment, waker: &mut Option<Waker>) {
        let own = self.line.get_mut(place.entry).expect("a place keeps its entry");
        std::mem::swap(&mut own.waker, waker);
        own.polled_at = now;
        let arrival = own.arrival;
        if self.line.is_running(place.entry) {
            let hint = self.last_requeued.replace(place.entry);
            self.line.requeue(place.entry, place.priority, hint, |other| other.arrival < arrival);
            self.change_load(place.priority, |all| all + Load::of_call(place.cost));
        }
    }

    /// `due` is when the first in line can go. Gives the time for this call to look again, unless
    /// it is the first and that time has come.
    pub(super) fn wait_for_first(
        &mut self,
        place: &mut Place,
        due: Moment,
        interval: Duration,
        now: Moment,
        woken: &mut Woken,
    ) -> Option<Moment> {
        if due > now {
            return Some(due);
        }
        place.reminder.take_if(|old| old.departures != self.departures.calls || old.at < due);
        if let Some(reminder) = place.reminder.take_if(|reminder| reminder.at + GRACE <= now) {
            let mut turn = due;
            // One that still has its waker has not been asked to come.
            let is_absent =
                |first: &mut Waiter| first.polled_at < reminder.at && first.waker.is_none();
            while turn <= now && self.first().is_some_and(is_absent) {
                let (_, passed_over) = self.line.start_next().expect("there is a first");
                woken.due.extend(passed_over.waker.take());
                let (priority, load) = (passed_over.priority, Load::of_call(passed_over.cost));
                self.change_load(priority, |all| all - load);
                (self.departures, turn) = (self.departures + load, turn + interval);
            }
        }
        if self.is_first(place) {
            return None;
        }
        let reminder = place.reminder.get_or_insert_with(|| {
            self.wake_first(woken);
            Reminder { at: now, departures: self.departures.calls }
        });
        Some(reminder.at + GRACE)
    }

    pub(super) fn is_first(&self, place: &Place) -> bool {
        self.line.first() == Some(place.entry)
    }

    fn first(&mut self) -> Option<&mut Waiter> {
        self.line.get_mut(self.line.first()?)
    }

    pub(super) fn cost_of_first(&mut self) -> Option<u32> {
        self.first().map(|first| first.cost)
    }

    pub(super) fn wake_first(&mut self, woken: &mut Woken) {
        woken.due.extend(self.first().and_then(|first| first.waker.take()));
    }

    /// Timers that are far too late could not pass over a call that nobody polls. Waking all at
    /// each small change would cost too much.
    pub(super) fn wake_all_if_much_faster(
        &mut self,
        old: Duration,
        new: Duration,
        woken: &mut Woken,
    ) {
        self.timed_for = self.timed_for.max(old);
        if new < self.timed_for / 2 {
            self.timed_for = new;
            self.wake_all(woken);
        }
    }

    pub(super) fn wake_all(&mut self, woken: &mut Woken) {
        woken.due.extend(self.line.values_mut().filter_map(|waiter| waiter.waker.take()));
    }

    /// Those behind a call that left have timers that are too late. Counting their turns anew at
    /// each such call would cost too much.
    fn count_early_leaver(&mut self, woken: &mut Woken) {
        self.left_early += 1;
        if self.left_early < self.line.waiting_count() / 4 {
            return;
        }
        self.left_early = 0;
        let mut turn = self.departures;
        for id in Vec::from_iter(self.line.waiting_ids()) {
            let waiter = self.line.get_mut(id).expect("it waits");
            if turn.calls < std::mem::replace(&mut waiter.turn, turn).calls {
                woken.due.extend(waiter.waker.take());
            }
            turn = turn + Load::of_call(waiter.cost);
        }
    }

    /// What is probably ahead of a call that has this `place`, or else of a new one of `priority`.
    pub(super) fn ahead(&mut self, place: Option<&Place>, priority: i32) -> Load {
        let Some(place) = place else { return self.ahead_of(priority) };
        if self.is_first(place) || self.line.is_running(place.entry) {
            return Load::NONE;
        }
        let most = self.ahead_of(place.priority) - Load::of_call(place.cost);
        let turn = &mut self.line.get_mut(place.entry).expect("a place keeps its entry").turn;
        if turn.calls <= self.departures.calls {
            // Others with a higher priority have come since.
            *turn = self.departures + most;
        }
        (*turn - self.departures).min(most)
    }
}
