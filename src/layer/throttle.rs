//! A limit on unfinished calls, with a queue.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use super::{
    acquire::{Acquire, Granted},
    gate::{Gate, Pass, gate_layer},
};
use crate::{
    Key, Options, Permit, Refused,
    admission::{self, Limiter, Reservation, Shed},
    call::{CloneCount, Refusal},
    telemetry::{Kind, Meter},
};

/// A throttle is a concurrency limit: it allows at most so many unfinished calls inside it, and
/// queues the rest by priority and in order of call.
///
/// One layer value, with its clones, is one limit, however many services it wraps. `poll_ready`
/// reserves nothing. A call takes its slot or place when it is made, keeps it even while nobody
/// polls it, and frees it when it finishes or is dropped. A call that awaits another on its own
/// throttle deadlocks once the throttle is full. Calls that it admits at about the same time run
/// side by side, so they may reach a queue further in, such as a pool's, in either order.
///
/// The slot is free once the call gives its value. For HTTP that is the response's head. If the
/// body is to count, read it inside the call, or use
/// [`run_holding`](crate::executor::TaskBuilder::run_holding).
///
/// ```
/// use taskwright::{Executor, layer::ThrottleLayer};
///
/// let throttle = ThrottleLayer::new(8).queue_limit(100);
/// let executor = Executor::tokio().with_throttle(throttle.clone());
/// throttle.set_limit(16);
/// ```
#[doc(alias("concurrency limit", "semaphore", "bulkhead"))]
#[derive(Clone)]
pub struct ThrottleLayer {
    limiter: Arc<Limiter>,
    queue_limit: Option<usize>,
    clones: CloneCount,
    meter: Meter,
}

impl ThrottleLayer {
    /// A limit of 0 pauses, and logs a warning; `None` is unlimited.
    pub fn new(limit: impl Into<Option<usize>>) -> Self {
        let limit = limit.into();
        admission::warn_if_paused("throttle", limit);
        Self {
            limiter: Limiter::new(limit),
            queue_limit: None,
            clones: CloneCount::default(),
            meter: Meter::new(Kind::Throttle, None),
        }
    }

    /// Ends a call as `Rejected` if this many are queued already, whatever its priority. Earlier
    /// clones keep their own setting, on the same queue. Default: `None`, an unbounded queue.
    #[must_use]
    pub fn queue_limit(self, queue_limit: impl Into<Option<usize>>) -> Self {
        Self { queue_limit: queue_limit.into(), ..self }
    }

    /// Ends a call as `Rejected` if it would wait and this many of its [key](Key) are queued
    /// already, so that one key cannot take the whole queue. It holds on every clone, and not for
    /// calls with no key. Default: `None`.
    ///
    /// On a layer without [`per_key`](Self::per_key), it acts as a `per_key` with no limit too.
    #[must_use]
    #[track_caller]
    pub fn queue_limit_per_key(self, queue_limit: impl Into<Option<usize>>) -> Self {
        self.clones.check("queue_limit_per_key");
        self.limiter.set_queue_limit_per_key(queue_limit.into());
        self
    }

    /// Also allows at most `limit` unfinished calls for each [key](Key), on every clone.
    /// Calls with no key have only the total limit, which may be `None`.
    ///
    /// A call takes its key's slot and the shared one together, and holds neither while it waits,
    /// so a slow key does not delay the others. A free slot goes to the highest priority, then to
    /// the key with the fewest running, then to the one that has gone longest without a slot.
    ///
    /// # Panics
    ///
    /// If `limit` is 0.
    #[must_use]
    #[track_caller]
    pub fn per_key(self, limit: usize) -> Self {
        assert!(limit > 0, "per_key must be at least 1, got 0");
        self.clones.check("per_key");
        self.limiter.set_limit_per_key(limit);
        self
    }

    /// Keeps the queue short under lasting overload, on every clone.
    ///
    /// While the queue has been empty within the last `interval`, it is first in, first out, and a
    /// new call may wait for `interval`. Otherwise the newest goes first, since its caller is the
    /// likeliest to be still there, and a new call may wait for `target`. A call that has waited
    /// that long ends as `Rejected`. Under `per_key`, the queue counts as empty while a slot is free.
    ///
    /// For work of a few milliseconds, use 5 ms and 100 ms. For slower work, take half its usual
    /// time and five times that time.
    ///
    /// # Panics
    ///
    /// If `interval` is 0, or shorter than `target`.
    #[must_use]
    #[track_caller]
    pub fn shed(self, target: Duration, interval: Duration) -> Self {
        self.clones.check("shed");
        self.limiter.set_shed(Shed::new(target, interval));
        Self { meter: self.meter.of_kind(Kind::SheddingThrottle), ..self }
    }

    /// Takes a slot with no call, for a stream or a connection. It waits in the same queue as the
    /// calls, and counts as one in the metrics until it has the slot.
    ///
    /// ```
    /// use taskwright::{Options, layer::ThrottleLayer};
    ///
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// let connections = ThrottleLayer::new(100).per_key(1);
    /// let permit = connections.acquire(Options::new().key("ada")).await?;
    /// assert!(connections.try_acquire(Options::new().key("ada")).is_err());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The queue is full or is shed, or the [deadline](crate::deadline) has passed.
    ///
    /// # Cancel safety
    ///
    /// It takes its slot or place now. Dropping the future frees that.
    pub fn acquire(&self, options: Options) -> Acquire {
        Acquire::new(&self.meter, options, || {
            self.limiter.enter(self.queue_limit).map(Granted::Slot)
        })
    }

    /// As [`acquire`](Self::acquire), without waiting. It overtakes nobody.
    ///
    /// # Errors
    ///
    /// [`QueueFull`](crate::Reason::QueueFull) if no slot is free.
    pub fn try_acquire(&self, options: Options) -> Result<Permit, Refused> {
        Acquire::now(&self.meter, options, || self.limiter.enter(Some(0)).map(Granted::Slot))
    }

    /// Returns the current limit.
    pub fn limit(&self) -> Option<usize> {
        self.limiter.limit()
    }

    /// Changes the limit at once. Lowering it interrupts nothing.
    pub fn set_limit(&self, limit: impl Into<Option<usize>>) {
        self.limiter.set_limit(limit.into());
    }

    /// The controls for one key.
    ///
    /// ```
    /// # use taskwright::layer::ThrottleLayer;
    /// let throttle = ThrottleLayer::new(64).per_key(2);
    /// throttle.for_key("cdn.example").set_limit(16);
    /// ```
    ///
    /// # Panics
    ///
    /// If the layer was not given [`per_key`](Self::per_key).
    #[track_caller]
    pub fn for_key(&self, key: impl Into<Key>) -> ThrottleForKey {
        assert!(self.limiter.tells_keys_apart(), "for_key needs a layer that was given per_key");
        ThrottleForKey { limiter: Arc::clone(&self.limiter), key: key.into() }
    }
}

metered_layer!(ThrottleLayer, state: limiter);

/// The controls for one key of a throttle. See [`ThrottleLayer::for_key`].
///
/// What it sets applies to calls that wait too, and outlives the handle.
#[derive(Clone)]
#[must_use]
pub struct ThrottleForKey {
    limiter: Arc<Limiter>,
    key: Key,
}

impl ThrottleForKey {
    /// Gives this key a limit of its own, higher or lower than that of `per_key`, until
    /// [`reset`](Self::reset). 0 pauses the key; `None` leaves only the total limit, which always
    /// holds. Lowering it interrupts nothing.
    pub fn set_limit(&self, limit: impl Into<Option<usize>>) {
        self.limiter.set_limit_of(&self.key, Some(limit.into().unwrap_or(usize::MAX)));
    }

    /// Returns this key to the limit of `per_key`.
    pub fn reset(&self) {
        self.limiter.set_limit_of(&self.key, None);
    }
}

impl fmt::Debug for ThrottleForKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThrottleForKey").field("key", &self.key).finish_non_exhaustive()
    }
}

impl From<usize> for ThrottleLayer {
    fn from(limit: usize) -> Self {
        Self::new(limit)
    }
}

impl From<Option<usize>> for ThrottleLayer {
    fn from(limit: Option<usize>) -> Self {
        Self::new(limit)
    }
}

impl fmt::Debug for ThrottleLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThrottleLayer")
            .field("name", &self.meter)
            .field("limit", &self.limit())
            .finish_non_exhaustive()
    }
}

gate_layer!(ThrottleLayer, Throttle, ThrottleFuture, Reservation);

impl Gate for ThrottleLayer {
    type Pass = Reservation;

    #[inline(always)]
    fn admit(self: &Arc<Self>) -> Result<Reservation, Refusal> {
        self.limiter.enter(self.queue_limit)
    }
}

impl<E> Pass<E> for Reservation {
    const HAS_SLOT: bool = true;

    #[inline]
    fn is_queued(&self) -> bool {
        !self.has_slot()
    }

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        self.poll_slot(cx)
    }

    fn missed_key(&self) {
        self.warn_if_per_key();
    }

    fn into_slot(self) -> Option<Reservation> {
        Some(self)
    }
}
