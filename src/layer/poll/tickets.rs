//! The tickets of one poll layer, and when to poll them next.
//!
//! A *poll* is one call of the user's poll function. A *round* passes every ticket to it once,
//! which takes several polls if there are more than `max_batch`.
//!
//! Invariants:
//! 1. While there is a ticket, there is a driver. Only the newest driver may poll, and none is
//!    started during a poll, so polls never overlap.
//! 2. Only a ticket's own call removes it.
//! 3. The time of the last poll outlives the driver, so a new driver keeps to the same intervals.

use std::{mem, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{PollDescriptor, entry::TicketEntry};
use crate::{
    BoxError,
    admission::{EntryId, WaitQueue},
    snapshot::{Inspect, LayerSnapshot},
    time::Moment,
    util::Mutex,
};

// Both functions are boxed so that a layer's type can be written in a struct field.
type PollFn<K, T, E> = dyn Fn(Vec<PollDescriptor<K, T, E>>) -> BoxFuture<'static, Result<Option<Duration>, BoxError>>
    + Send
    + Sync;
pub(super) type CancelFn<K, T, E> =
    dyn Fn(Arc<TicketEntry<K, T, E>>) -> BoxFuture<'static, Result<bool, BoxError>> + Send + Sync;

/// An entry, and the time at which it was added.
type Dated<K, T, E> = (Arc<TicketEntry<K, T, E>>, Moment);
type Entries<K, T, E> = Vec<Arc<TicketEntry<K, T, E>>>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) interval: Duration,
    pub(super) min_interval: Duration,
    pub(super) max_batch: usize,
    pub(super) tolerated_errors: u32,
}

pub(super) struct Tickets<K, T, E> {
    pub(super) poll_fn: Box<PollFn<K, T, E>>,
    /// Tells the driver to work out its next step again.
    pub(super) changed: Notify,
    /// Cancelled when the last layer, service and call are gone.
    pub(super) released: CancellationToken,
    state: Mutex<TicketsState<K, T, E>>,
}

struct TicketsState<K, T, E> {
    settings: Settings,
    cancel_fn: Option<Arc<CancelFn<K, T, E>>>,
    entries: WaitQueue<Dated<K, T, E>>,
    /// The newest driver, unless it has exited.
    driver: Option<DriverId>,
    drivers_started: u64,
    is_polling: bool,
    /// Whether a ticket was added since the last round began, which shortens the wait.
    has_new_ticket: bool,
    /// Whether the user has asked for a poll without waiting.
    notified: bool,
    last_poll: Option<LastPoll>,
}

#[derive(Clone, Copy)]
struct LastPoll {
    ended: Instant,
    /// The wait before the next poll, if the poll function returned one.
    requested_wait: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct DriverId(u64);

pub(super) enum Step {
    Poll(Settings),
    /// Waits until this time or until something changes. `None` waits only for a change.
    WaitUntil(Option<Instant>),
    Exit,
}

impl<K, T, E> TicketsState<K, T, E> {
    fn all_entries(&self) -> Entries<K, T, E> {
        self.entries.iter().map(|(entry, _)| Arc::clone(entry)).collect()
    }

    fn next_driver(&mut self) -> DriverId {
        self.drivers_started += 1;
        *self.driver.insert(DriverId(self.drivers_started))
    }
}

impl<K, T, E> Tickets<K, T, E> {
    pub(super) fn new(poll_fn: Box<PollFn<K, T, E>>) -> Self {
        let settings = Settings {
            interval: Duration::from_secs(5),
            min_interval: Duration::from_millis(100),
            max_batch: usize::MAX,
            tolerated_errors: 0,
        };
        let state = Mutex::new(TicketsState {
            settings,
            cancel_fn: None,
            entries: WaitQueue::default(),
            driver: None,
            drivers_started: 0,
            is_polling: false,
            has_new_ticket: false,
            notified: false,
            last_poll: None,
        });
        let changed = Notify::new();
        Self { poll_fn, changed, released: CancellationToken::new(), state }
    }

    pub(super) fn configure(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.state.lock().settings);
        self.changed.notify_waiters();
    }

    pub(super) fn cancel_fn(&self) -> Option<Arc<CancelFn<K, T, E>>> {
        self.state.lock().cancel_fn.clone()
    }

    pub(super) fn set_cancel_fn(&self, cancel_fn: Arc<CancelFn<K, T, E>>) {
        let _replaced = self.state.lock().cancel_fn.replace(cancel_fn);
    }

    /// Adds a ticket, and returns its id. If the caller has to start a driver, it also returns the
    /// id of that driver.
    ///
    /// The first ticket after an idle time gets a new driver even if the old one has not exited,
    /// since the old one's runtime may have stopped polling it.
    pub(super) fn add(&self, entry: Arc<TicketEntry<K, T, E>>) -> (EntryId, Option<DriverId>) {
        let mut state = self.state.lock();
        let is_idle = state.entries.is_empty() && !state.is_polling;
        let needs_driver = (is_idle || state.driver.is_none()).then(|| state.next_driver());
        let entry_id = state.entries.push((entry, Moment::now()), 0, None);
        let is_first_new_ticket = !mem::replace(&mut state.has_new_ticket, true);
        drop(state);
        if is_first_new_ticket || needs_driver.is_some() {
            self.changed.notify_waiters();
        }
        (entry_id, needs_driver)
    }

    pub(super) fn remove(&self, entry_id: EntryId) {
        let mut state = self.state.lock();
        // This is dropped after the lock is released, since it may run the ticket's destructor.
        let _entry = state.entries.remove(entry_id);
        let was_last = state.entries.is_empty();
        drop(state);
        if was_last {
            self.changed.notify_waiters();
        }
    }

    pub(super) fn notify(&self) {
        let mut state = self.state.lock();
        state.notified = !state.entries.is_empty();
        drop(state);
        self.changed.notify_waiters();
    }

    /// Decides what `driver` does next. `mid_round` says whether `max_batch` left tickets over from
    /// the last poll.
    pub(super) fn next_step(&self, driver: DriverId, mid_round: bool) -> Step {
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.driver != Some(driver) {
            return Step::Exit;
        }
        if state.entries.is_empty() {
            state.driver = None;
            state.notified = false;
            return Step::Exit;
        }
        let notified = state.notified;
        let settings = state.settings;
        let Some(LastPoll { ended, requested_wait }) = state.last_poll.filter(|_| !notified) else {
            return Step::Poll(settings);
        };
        let wait = match requested_wait {
            Some(requested_wait) => requested_wait,
            None if mid_round => Duration::ZERO,
            None if state.has_new_ticket => settings.min_interval.min(settings.interval),
            None => settings.interval,
        };
        match ended.checked_add(wait) {
            Some(due) if due <= now => Step::Poll(settings),
            due => Step::WaitUntil(due),
        }
    }

    /// Returns every ticket, oldest first, or none if `driver` has been replaced.
    pub(super) fn begin_round(&self, driver: DriverId) -> Entries<K, T, E> {
        let mut state = self.state.lock();
        if state.driver != Some(driver) {
            return Vec::new();
        }
        state.has_new_ticket = false;
        state.notified = false;
        state.all_entries()
    }

    /// Returns whether `driver` may poll, and if so records that a poll is under way.
    pub(super) fn begin_poll(&self, driver: DriverId) -> bool {
        let mut state = self.state.lock();
        let is_newest = state.driver == Some(driver);
        if is_newest {
            state.is_polling = true;
        }
        is_newest
    }

    pub(super) fn end_poll(&self, requested_wait: Option<Duration>) {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.is_polling = false;
        state.last_poll = Some(LastPoll { ended: now, requested_wait });
    }

    /// Records that `driver` was dropped, and returns the tickets that it leaves without a driver.
    /// There are none if it had exited or been replaced.
    pub(super) fn lose_driver(&self, driver: DriverId) -> Entries<K, T, E> {
        let mut state = self.state.lock();
        if state.driver.take_if(|newest| *newest == driver).is_none() {
            return Vec::new();
        }
        state.is_polling = false;
        state.all_entries()
    }

    /// If there is no driver, returns the id of the one that the caller has to start.
    pub(super) fn claim_driver(&self) -> Option<DriverId> {
        let mut state = self.state.lock();
        state.driver.is_none().then(|| state.next_driver())
    }
}

impl<K: Send + Sync, T: Send, E: Send> Inspect for Tickets<K, T, E> {
    fn inspect(&self, layer: &mut LayerSnapshot) {
        self.state.lock().entries.inspect_waiting(layer, |(_, since)| *since);
    }
}
