//! The tokens of one key, by GCRA, and the calls that wait for them.
//!
//! Invariants:
//! 1. A token is taken only by the call that uses it, in its own `call` or poll. So a stall cannot
//!    leave many calls admitted that then start together.
//! 2. Only the first in line may take one. Whoever makes another call the first wakes it.
//! 3. Every call also has a timer for about the time of its own turn. If it finds then that a token
//!    lies unused, it wakes the first and waits for `GRACE`, which puts it behind the first in
//!    tokio's queue however busy that is. Then it passes over those who should have come and did
//!    not. They keep their entry, as "running" ones, and get their place back when they are polled.

use std::{task::Waker, time::Duration};

use crate::{
    admission::{EntryId, Expires, Line},
    time::Moment,
};

/// How long a call that was woken for its token may take to come.
const GRACE: Duration = Duration::from_millis(10);

/// tokio rounds timers up to 1 ms, so without this 300 calls a second would become 250.
const FORGIVEN_LATENESS: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// From one token to the next.
    pub(super) interval: Duration,
    pub(super) burst: u32,
    pub(super) paused_until: Moment,
}

impl Rate {
    fn times(self, tokens: usize) -> Duration {
        self.interval.saturating_mul(tokens.try_into().unwrap_or(u32::MAX))
    }
}

pub(super) struct Bucket {
    /// When it holds the whole burst again.
    full_at: Moment,
    /// `None` while nobody waits.
    queue: Option<Box<Queue>>,
}

#[derive(Default)]
struct Queue {
    line: Line<Waiter>,
    arrivals: u64,
    /// How many have left from the front.
    departures: u64,
    /// How many have left from behind the first since the turns were last counted.
    left_early: usize,
    /// Calls that were passed over mostly come back in their order.
    last_requeued: Option<EntryId>,
    /// The longest former interval that a timer may still go by.
    timed_for: Duration,
}

struct Waiter {
    arrival: u64,
    since: Moment,
    polled_at: Moment,
    /// The count of departures at which it expects to be first.
    turn: u64,
    waker: Option<Waker>,
}

/// A call's own record of its place.
pub(super) struct Place {
    entry: EntryId,
    priority: i32,
    reminder: Option<Reminder>,
}

/// A call has woken the first in line for a token that lies unused.
#[derive(Clone, Copy)]
struct Reminder {
    at: Moment,
    /// It holds for as long as this count does.
    departures: u64,
}

/// What a call in line is to do.
pub(super) enum Step {
    TakeToken,
    WaitUntil(Moment),
}

/// Wakers that were taken out under the lock.
#[derive(Default)]
pub(super) struct Woken {
    pub(super) first: Option<Waker>,
    pub(super) others: Vec<Waker>,
}

impl Default for Bucket {
    fn default() -> Self {
        Self { full_at: Moment::LONG_AGO, queue: None }
    }
}

impl Expires for Bucket {
    fn expires_at(&self) -> Moment {
        if self.queue.is_some() { Moment::NEVER } else { self.full_at }
    }
}

impl Queue {
    fn first(&mut self) -> Option<&mut Waiter> {
        self.line.get_mut(self.line.first()?)
    }

    fn wake_first(&mut self) -> Option<Waker> {
        self.first()?.waker.take()
    }

    /// Timers that are far too late could not pass over a call that nobody polls. Waking all at
    /// each small change would cost too much.
    fn wake_all_if_much_faster(&mut self, old: Duration, new: Duration, woken: &mut Woken) {
        self.timed_for = self.timed_for.max(old);
        if new < self.timed_for / 2 {
            self.timed_for = new;
            woken.others.extend(self.line.values_mut().filter_map(|waiter| waiter.waker.take()));
        }
    }

    /// Passes over those at the front whose turn has come, and who were not polled `since`.
    fn pass_over(
        &mut self,
        mut turn: Moment,
        rate: Rate,
        since: Moment,
        now: Moment,
        woken: &mut Woken,
    ) {
        while turn <= now && self.first().is_some_and(|first| first.polled_at < since) {
            let (_, passed_over) = self.line.start_next().expect("there is a first");
            woken.others.extend(passed_over.waker.take());
            (self.departures, turn) = (self.departures + 1, turn + rate.interval);
        }
    }

    /// Those behind a call that left have timers that are too late. Counting their turns anew at
    /// each such call would cost too much.
    fn count_early_leaver(&mut self, woken: &mut Woken) {
        self.left_early += 1;
        if self.left_early < self.line.waiting_count() / 4 {
            return;
        }
        self.left_early = 0;
        for (id, turn) in Vec::from_iter(self.line.waiting_ids().zip(self.departures..)) {
            let waiter = self.line.get_mut(id).expect("it waits");
            if turn < std::mem::replace(&mut waiter.turn, turn) {
                woken.others.extend(waiter.waker.take());
            }
        }
    }

    /// How many are probably ahead of a call that is not first.
    fn count_ahead(&mut self, place: &Place) -> usize {
        let most = self.line.count_ahead_of(place.priority) - 1;
        let turn = &mut self.line.get_mut(place.entry).expect("a place keeps its entry").turn;
        if *turn <= self.departures {
            // Others with a higher priority have come since.
            *turn = self.departures + most as u64;
        }
        ((*turn - self.departures) as usize).min(most)
    }
}

impl Bucket {
    #[inline]
    pub(super) fn next_token(&self, rate: Rate) -> Moment {
        (self.full_at - rate.interval.saturating_mul(rate.burst - 1)).max(rate.paused_until)
    }

    /// When a new call would get its token.
    #[inline]
    pub(super) fn turn_of_newcomer(
        &self,
        rate: Rate,
        now: Moment,
        priority: impl FnOnce() -> i32,
    ) -> Option<Moment> {
        let ahead = self.queue.as_ref().map_or(0, |queue| queue.line.count_ahead_of(priority()));
        let next_token = self.next_token(rate);
        (ahead > 0 || next_token > now).then(|| self.turn_behind(ahead, rate))
    }

    /// When a call gets its token, with so many `ahead` of it. The burst refills during a pause.
    fn turn_behind(&self, ahead: usize, rate: Rate) -> Moment {
        let first = self.full_at.max(rate.paused_until) - rate.times(rate.burst as usize - 1);
        (first + rate.times(ahead)).max(rate.paused_until)
    }

    #[inline]
    pub(super) fn take_token(&mut self, rate: Rate, at: Moment) {
        self.full_at = self.full_at.max(at) + rate.interval;
    }

    /// For the first in line, whose timer may have been late.
    pub(super) fn take_token_after_wait(&mut self, rate: Rate, now: Moment) {
        let lateness = now.since(self.next_token(rate));
        let forgiven =
            if lateness < GRACE { lateness.min(FORGIVEN_LATENESS) } else { Duration::ZERO };
        self.take_token(rate, now - forgiven);
    }

    pub(super) fn join(&mut self, priority: i32, since: Moment) -> Place {
        let queue = self.queue.get_or_insert_default();
        let turn = queue.departures + queue.line.count_ahead_of(priority) as u64;
        queue.arrivals += 1;
        let waiter = Waiter {
            arrival: queue.arrivals,
            since,
            polled_at: Moment::LONG_AGO,
            turn,
            waker: None,
        };
        Place { entry: queue.line.push(waiter, priority, None), priority, reminder: None }
    }

    /// When each waiting call came.
    pub(super) fn waiters(&self) -> impl Iterator<Item = Moment> {
        self.queue.iter().flat_map(|queue| queue.line.iter()).map(|waiter| waiter.since)
    }

    /// Gives the call's own waker, to be dropped after the lock.
    pub(super) fn leave(&mut self, place: &Place, woken: &mut Woken) -> Option<Waker> {
        let queue = self.queue.as_mut().expect("a place is in a queue");
        let was_first = queue.line.first() == Some(place.entry);
        let own = queue.line.remove(place.entry).waker;
        if was_first {
            queue.departures += 1;
            woken.first = queue.wake_first();
        } else {
            queue.count_early_leaver(woken);
        }
        self.queue.take_if(|queue| queue.line.is_empty());
        own
    }

    /// When the call would get its token, if those ahead of it stay.
    pub(super) fn turn_of(&mut self, place: &Place, rate: Rate) -> Moment {
        let queue = self.queue.as_mut().expect("a place is in a queue");
        let is_behind =
            !queue.line.is_running(place.entry) && queue.line.first() != Some(place.entry);
        let ahead = if is_behind { queue.count_ahead(place) } else { 0 };
        self.turn_behind(ahead, rate)
    }

    /// Swaps `waker` with the one that the call left last time.
    pub(super) fn step(
        &mut self,
        place: &mut Place,
        rate: Rate,
        now: Moment,
        waker: &mut Option<Waker>,
        woken: &mut Woken,
    ) -> Step {
        let next_token = self.next_token(rate);
        let queue = self.queue.as_mut().expect("a place is in a queue");
        let own = queue.line.get_mut(place.entry).expect("a place keeps its entry");
        std::mem::swap(&mut own.waker, waker);
        own.polled_at = now;
        let arrival = own.arrival;
        if queue.line.is_running(place.entry) {
            let hint = queue.last_requeued.replace(place.entry);
            queue.line.requeue(place.entry, place.priority, hint, |other| other.arrival < arrival);
        }
        let is_behind = |queue: &Queue| queue.line.first() != Some(place.entry);
        place.reminder.take_if(|old| old.departures != queue.departures || next_token > now);
        if let Some(reminder) = place.reminder.take_if(|reminder| reminder.at + GRACE <= now) {
            queue.pass_over(next_token, rate, reminder.at, now, woken);
        }
        if !is_behind(queue) {
            return if next_token <= now { Step::TakeToken } else { Step::WaitUntil(next_token) };
        }
        if next_token <= now && place.reminder.is_none() {
            place.reminder = Some(Reminder { at: now, departures: queue.departures });
            woken.first = queue.wake_first();
        }
        let not_before = place.reminder.map_or(next_token, |reminder| reminder.at + GRACE);
        // Early enough that the grace is over by its own turn.
        let check_at = self.turn_of(place, rate) - GRACE.min(rate.interval / 2);
        Step::WaitUntil(check_at.max(not_before))
    }

    /// Keeps the tokens that are owed, so that a new rate allows no new burst.
    pub(super) fn change_interval(
        &mut self,
        old: Duration,
        new: Duration,
        now: Moment,
        woken: &mut Woken,
    ) {
        if self.full_at > now {
            let owed = self
                .full_at
                .since(now)
                .as_nanos()
                .saturating_mul(new.as_nanos())
                .div_ceil(old.as_nanos().max(1));
            self.full_at = now + u64::try_from(owed).map_or(Duration::MAX, Duration::from_nanos);
        }
        self.wake_first(woken);
        self.queue.iter_mut().for_each(|queue| queue.wake_all_if_much_faster(old, new, woken));
    }

    pub(super) fn wake_first(&mut self, woken: &mut Woken) {
        woken.others.extend(self.queue.as_mut().and_then(|queue| queue.wake_first()));
    }
}
