//! One call before all the limits of its layer, with all their locks held.
//!
//! Invariants:
//! 1. A call takes from every limit in one step, or from none.
//! 2. It stands in the line of at most one limit, which is one that keeps it from starting.
//! 3. It may pass a limit's line once it has had its turn there. So two calls cannot send each other
//!    from line to line for ever.

use std::{task::Waker, time::Duration};

use super::{
    HORIZON, RateLimiter, check_turn,
    limit::Source,
    load::Load,
    lobby::Lobby,
    part::Part,
    queue::{GRACE, Place, Woken},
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
    /// The queue was full, so it may wait for Redis's answer but not for tokens.
    is_beyond_queue: bool,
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
            is_beyond_queue: false,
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
    #[cfg(feature = "redis")]
    Asked(super::shared::Ask),
}

pub(super) struct Locked<'a> {
    caller: &'a mut Caller,
    lobby: MutexGuard<'a, Lobby>,
    lobby_key: Option<Key>,
    parts: Vec<Part<'a>>,
    now: Moment,
    woken: &'a mut Woken,
}

impl Locked<'_> {
    pub(super) fn run<T>(
        limiter: &RateLimiter,
        caller: &mut Caller,
        f: impl FnOnce(&mut Locked<'_>) -> T,
    ) -> T {
        let (mut woken, lobby) = (Woken::default(), limiter.lobby.lock());
        let now = Moment::now();
        let lock = |(index, limit)| Part::lock(limit, caller.key_if(1_u32 << index), now);
        let parts = Vec::from_iter(limiter.all().enumerate().map(lock));
        let lobby_key = caller.key_if(u32::MAX);
        let output = f(&mut Locked { caller, lobby, lobby_key, parts, now, woken: &mut woken });
        woken.wake();
        output
    }

    /// Takes the tokens for a new call if they are there, as far as this process knows.
    pub(super) fn try_take(&mut self) -> Result<(), Refusal> {
        self.make_room_for_key()?;
        for part in &mut self.parts {
            if let Source::Redis(lease) = &mut part.source {
                lease.trusts_mirror = true;
            }
        }
        let turn = self.turn(true);
        let is_first = self.ahead_in_lobby() == Load::NONE
            && (0..self.parts.len()).all(|index| self.ahead_in(index) == Load::NONE);
        if !is_first || turn > self.now {
            return Err(Refusal::RateLimited(turn));
        }
        self.take(false);
        Ok(())
    }

    /// Takes the tokens for a new call, or else gives it a place among fewer than `queue_limit`.
    pub(super) fn enter(&mut self, queue_limit: Option<usize>) -> Result<(), Refusal> {
        self.make_room_for_key()?;
        let turn = self.turn(true);
        check_turn(turn)?;
        let is_first = self.ahead_in_lobby() == Load::NONE;
        let obstacle = self.obstacle().or_else(|| self.limit_to_ask());
        if is_first && obstacle.is_none() {
            self.take(false);
            return Ok(());
        }
        let key = self.lobby.per_key.limit.and_then(|_| self.caller.key.clone());
        if !self.lobby.has_room(queue_limit, key.as_ref()) {
            if !self.waits_only_for_redis() {
                return Err(Refusal::RateLimited(turn));
            }
            self.caller.is_beyond_queue = true;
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
        if self.caller.is_beyond_queue
            && let turn = self.turn(true)
            && turn > self.now
            && !self.waits_only_for_redis()
        {
            return Err(Refusal::RateLimited(turn));
        }
        let wait = self.step_in_lobby(for_lobby).inspect(|_| self.leave_line());
        let wait =
            wait.or_else(|| self.step_in_line(for_line).inspect(|at| self.note_next_look(*at)));
        if let Some(at) = wait {
            let is_provisional = self.caller.is_beyond_queue;
            return Ok(Step::WaitUntil(if is_provisional { at.min(self.now + GRACE) } else { at }));
        }
        let line = self.caller.in_line.as_ref().map(|(index, _)| *index);
        // It asks from the line of a limit that it asks for, so that it holds up no other.
        let to_ask = self.limit_to_ask().filter(|index| Some(*index) != line);
        if let Some(index) = self.obstacle().or(to_ask) {
            self.join_line(index);
            return Ok(Step::LookAgain);
        }
        if may_start {
            #[cfg(feature = "redis")]
            if self.limit_to_ask().is_some() {
                return Ok(Step::Asked(self.ask()));
            }
            self.take(true);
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

    fn make_room_for_key(&mut self) -> Result<(), Refusal> {
        let make_room =
            |part: &mut Part<'_>| part.state.buckets.make_room(part.key.as_ref(), self.now);
        self.parts.iter_mut().try_for_each(make_room)
    }

    /// When it could start at the earliest, with or without the calls that are ahead of it.
    fn turn(&mut self, counts_others: bool) -> Moment {
        (0..self.parts.len())
            .fold(self.now, |turn, index| turn.max(self.turn_at(index, counts_others)))
    }

    fn turn_at(&mut self, index: usize, counts_others: bool) -> Moment {
        let ahead = counts_others.then(|| self.ahead_in_lobby().max(self.ahead_in(index)));
        self.parts[index].turn_behind(ahead.unwrap_or(Load::NONE), self.caller.cost)
    }

    /// Whether every limit is thought to have its tokens, though Redis has yet to say so.
    fn waits_only_for_redis(&mut self) -> bool {
        let is_in_redis = |part: &Part<'_>| matches!(part.source, Source::Redis(_));
        self.parts.iter().any(is_in_redis)
            && (0..self.parts.len()).all(|index| {
                let slack = if is_in_redis(&self.parts[index]) { HORIZON } else { Duration::ZERO };
                self.turn_at(index, true) <= self.now + slack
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
        self.parts[index].bucket(|bucket, _| bucket.ahead(place, *priority))
    }

    /// A limit that keeps it from starting. Its own key's comes first, as that holds up no other.
    fn obstacle(&mut self) -> Option<usize> {
        let (cost, keyed, now) = (self.caller.cost, self.caller.keyed, self.now);
        let obstacles = (0..self.parts.len()).filter(|&index| {
            self.ahead_in(index) != Load::NONE || self.parts[index].due(cost) > now
        });
        obstacles.min_by_key(|index| keyed & (1 << index) == 0)
    }

    /// A limit whose tokens it has to ask Redis for. One for all keys comes first, as others wait
    /// for that answer too.
    fn limit_to_ask(&self) -> Option<usize> {
        let to_ask =
            (0..self.parts.len()).filter(|index| self.parts[*index].must_ask(self.caller.cost));
        to_ask.min_by_key(|index| self.caller.keyed & (1 << index) != 0)
    }

    #[cfg(feature = "redis")]
    fn ask(&mut self) -> super::shared::Ask {
        use super::shared::Ask;
        self.note_next_look(Ask::overdue_at(self.now));
        let deadline = crate::call::current_deadline().map_or(Moment::NEVER, Moment::from);
        let patience =
            if self.caller.is_beyond_queue { Duration::ZERO } else { deadline.since(self.now) };
        let (all, cost) = (self.lobby.ahead(&self.lobby_key, None, i32::MIN), self.caller.cost);
        // Calls that another limit holds up would only keep the tokens from other processes.
        let others = self.parts.iter_mut().filter(|part| !part.must_ask(cost));
        let last_turn = others.map(|part| part.turn_behind(all - Load::of_call(cost), cost)).max();
        let in_lobby = if last_turn > Some(self.now + HORIZON) { 0 } else { all.calls };
        let parts = self.parts.iter_mut().map(|part| {
            let in_line = part.bucket(|bucket, _| bucket.ahead(None, i32::MIN).calls);
            // The calls of one key cannot use much of what is for all keys.
            let in_lobby = if part.key == self.lobby_key { in_lobby } else { 0 };
            (part, in_line.max(in_lobby))
        });
        Ask::send(parts, self.caller.cost, patience, self.now)
    }

    fn take(&mut self, has_waited: bool) {
        self.parts.iter_mut().for_each(|part| part.take(self.caller.cost, has_waited));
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
        let (index, place) = self.caller.in_line.as_mut()?;
        let wait = self.parts[*index].step(place, waker, self.woken);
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
