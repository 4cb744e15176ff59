//! One call before all the limits of its layer, with all their locks held.
//!
//! Invariants:
//! 1. A call takes from every limit in one step, or from none.
//! 2. It stands in the line of at most one limit, which is one that keeps it from starting.
//! 3. It may pass a limit's line once it has had its turn there. So two calls cannot send each other
//!    from line to line for ever.

use std::{task::Waker, time::Duration};

use super::{
    RateLimiter,
    bucket::Bucket,
    check_turn,
    limit::State,
    load::Load,
    lobby::Lobby,
    queue::{GRACE, Place, Woken},
    rates::Rate,
};
use crate::{
    Key,
    call::{Refusal, options},
    time::Moment,
    util::MutexGuard,
};

/// What a call asks for, and where it stands.
pub(super) struct Caller {
    key: Option<Key>,
    priority: i32,
    cost: u32,
    /// A bit for each limit that goes by its key.
    keyed: u32,
    /// A bit for each limit in whose line it has had its turn.
    had_turn: u32,
    /// While it waits, with the key under which it counts against a limit on each key's queue.
    counted: Option<Option<Key>>,
    in_lobby: Option<Place>,
    /// With the index of the limit.
    in_line: Option<(usize, Place)>,
}

impl Caller {
    pub(super) const MOST_LIMITS: usize = u32::BITS as usize;

    pub(super) fn current(limiter: &RateLimiter) -> Self {
        let bits = limiter.all().enumerate().map(|(n, limit)| u32::from(limit.is_per_key()) << n);
        Self {
            key: options::key(),
            priority: options::priority(),
            cost: options::cost(),
            keyed: bits.sum(),
            had_turn: 0,
            counted: None,
            in_lobby: None,
            in_line: None,
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.counted.is_some()
    }

    fn key_if(&self, limits: u32) -> Option<Key> {
        self.key.as_ref().filter(|_| self.keyed & limits != 0).cloned()
    }
}

/// What a call that waits is to do.
pub(super) enum Step {
    /// Its tokens are there, or are taken if it may start.
    Start,
    /// It has joined another line.
    LookAgain,
    WaitUntil(Moment),
}

pub(super) struct Locked<'a> {
    caller: &'a mut Caller,
    lobby: MutexGuard<'a, Lobby>,
    lobby_key: Option<Key>,
    parts: Vec<Part<'a>>,
    now: Moment,
    woken: &'a mut Woken,
}

/// One limit, as this call meets it.
struct Part<'a> {
    state: MutexGuard<'a, State>,
    key: Option<Key>,
    rate: Rate,
}

impl Part<'_> {
    fn bucket<T>(&mut self, f: impl FnOnce(&mut Bucket, Rate) -> T) -> T {
        self.state.buckets.with_any(self.key.as_ref(), |bucket| f(bucket, self.rate))
    }
}

impl Locked<'_> {
    pub(super) fn run<T>(
        limiter: &RateLimiter,
        caller: &mut Caller,
        f: impl FnOnce(&mut Locked<'_>) -> T,
    ) -> T {
        let (mut woken, lobby) = (Woken::default(), limiter.lobby.lock());
        let now = Moment::now();
        let parts = Vec::from_iter(limiter.all().enumerate().map(|(index, limit)| {
            let (mut state, key) = (limit.state.lock(), caller.key_if(1 << index));
            Part { rate: state.rates.of(key.as_ref(), now), state, key }
        }));
        let lobby_key = caller.key_if(u32::MAX);
        let output = f(&mut Locked { caller, lobby, lobby_key, parts, now, woken: &mut woken });
        woken.wake();
        output
    }

    /// Takes the tokens for a new call, or else gives it a place among fewer than `queue_limit`.
    pub(super) fn enter(&mut self, queue_limit: Option<usize>) -> Result<(), Refusal> {
        for Part { state, key, .. } in &mut self.parts {
            state.buckets.make_room(key.as_ref(), self.now)?;
        }
        let turn = self.turn(true);
        check_turn(turn)?;
        let (is_first, obstacle) = (self.ahead_in_lobby() == Load::NONE, self.obstacle());
        if is_first && obstacle.is_none() {
            self.take(Bucket::take);
            return Ok(());
        }
        let key = self.lobby.per_key.limit.and_then(|_| self.caller.key.clone());
        if !self.lobby.has_room(queue_limit, key.as_ref()) {
            return Err(Refusal::RateLimited(turn));
        }
        self.lobby.count_in(key.as_ref());
        self.caller.counted = Some(key);
        if self.parts.len() > 1 {
            let Caller { priority, cost, .. } = *self.caller;
            let place = self.lobby.join(self.lobby_key.clone(), priority, cost, self.now);
            self.caller.in_lobby = Some(place);
        }
        if let Some(index) = obstacle.filter(|_| is_first) {
            self.join_line(index);
            self.note_next_look(turn);
        }
        Ok(())
    }

    /// For a call that waits and is polled. It swaps `wakers` with those that it left last time.
    pub(super) fn step(
        &mut self,
        [for_lobby, for_line]: &mut [Option<Waker>; 2],
        is_first_poll: bool,
        may_start: bool,
    ) -> Result<Step, Refusal> {
        // Later on, only the first in line knows its turn exactly.
        check_turn(self.turn(is_first_poll))?;
        if let Some(at) = self.step_in_lobby(for_lobby) {
            self.leave_line();
            return Ok(Step::WaitUntil(at));
        }
        if let Some(at) = self.step_in_line(for_line) {
            self.note_next_look(at);
            return Ok(Step::WaitUntil(at));
        }
        if let Some(index) = self.obstacle() {
            self.join_line(index);
            return Ok(Step::LookAgain);
        }
        if may_start {
            self.take(Bucket::take_after_wait);
            self.leave();
        }
        Ok(Step::Start)
    }

    /// Gives up all its places.
    pub(super) fn leave(&mut self) {
        self.leave_line();
        if let Some(place) = self.caller.in_lobby.take() {
            self.lobby.leave(&self.lobby_key, &place, self.now, self.woken);
        }
        self.caller.counted.take().inspect(|key| self.lobby.count_out(key.as_ref()));
    }

    /// When it could start at the earliest, with or without the calls that are ahead of it.
    fn turn(&mut self, counts_others: bool) -> Moment {
        let (in_lobby, cost) = (self.ahead_in_lobby(), self.caller.cost);
        (0..self.parts.len()).fold(self.now, |turn, index| {
            let ahead = if counts_others { in_lobby.max(self.ahead_in(index)) } else { Load::NONE };
            turn.max(self.parts[index].bucket(|bucket, rate| bucket.turn_behind(ahead, rate, cost)))
        })
    }

    fn ahead_in_lobby(&mut self) -> Load {
        self.lobby.ahead(&self.lobby_key, self.caller.in_lobby.as_ref(), self.caller.priority)
    }

    fn ahead_in(&mut self, index: usize) -> Load {
        let Caller { in_line, had_turn, priority, .. } = &*self.caller;
        let place = in_line.as_ref().filter(|(at, _)| *at == index).map(|(_, place)| place);
        if place.is_none() && had_turn & (1 << index) != 0 {
            return Load::NONE;
        }
        self.parts[index].bucket(|bucket, _| {
            bucket.queue.as_mut().map_or(Load::NONE, |queue| queue.ahead(place, *priority))
        })
    }

    /// A limit that keeps it from starting. Its own key's comes first, as that holds up no other.
    fn obstacle(&mut self) -> Option<usize> {
        let (cost, keyed, now) = (self.caller.cost, self.caller.keyed, self.now);
        let obstacles = (0..self.parts.len()).filter(|&index| {
            self.ahead_in(index) != Load::NONE
                || self.parts[index].bucket(|bucket, rate| bucket.next_token(rate, cost) > now)
        });
        obstacles.min_by_key(|index| keyed & (1 << index) == 0)
    }

    fn take(&mut self, take: fn(&mut Bucket, Rate, u32, Moment)) {
        for part in &mut self.parts {
            part.bucket(|bucket, rate| take(bucket, rate, self.caller.cost, self.now));
        }
    }

    /// `None` if it is the first, and else when to look again.
    fn step_in_lobby(&mut self, waker: &mut Option<Waker>) -> Option<Moment> {
        let place = self.caller.in_lobby.as_mut()?;
        let pace = |ahead| {
            let times = self.parts.iter().map(|part| part.rate.time_for(ahead));
            times.fold(Duration::ZERO, Duration::max)
        };
        self.lobby.step(&self.lobby_key, place, pace, self.now, waker, self.woken)
    }

    fn note_next_look(&mut self, at: Moment) {
        if self.caller.in_lobby.is_some() {
            self.lobby.note_next_look(&self.lobby_key, at);
        }
    }

    /// `None` if it has its turn, and else when to look again.
    fn step_in_line(&mut self, waker: &mut Option<Waker>) -> Option<Moment> {
        let ((index, place), now) = (self.caller.in_line.as_mut()?, self.now);
        let wait = self.parts[*index].bucket(|bucket, rate| {
            bucket.queue().attend(place, now, waker);
            let cost = bucket.queue().cost_of_first().expect("this one waits");
            let due = bucket.next_token(rate, cost);
            let not_before =
                bucket.queue().wait_for_first(place, due, rate.interval, now, self.woken)?;
            let ahead = bucket.queue().ahead(Some(place), 0);
            // Early enough that the grace is over by its own turn.
            let turn = bucket.turn_behind(ahead, rate, place.cost) - GRACE.min(rate.interval / 2);
            Some(not_before.max(turn))
        });
        self.caller.had_turn |= u32::from(wait.is_none()) << *index;
        wait
    }

    fn join_line(&mut self, index: usize) {
        self.leave_line();
        let Caller { priority, cost, .. } = *self.caller;
        let place = self.parts[index].bucket(|bucket, _| bucket.join(priority, cost, self.now));
        self.caller.in_line = Some((index, place));
    }

    fn leave_line(&mut self) {
        if let Some((index, place)) = self.caller.in_line.take() {
            self.parts[index].bucket(|bucket, _| bucket.leave(&place, self.woken));
        }
    }
}
