//! A throttle that finds its own limit.

mod baseline;
mod controller;
mod pass;
mod search;
mod window;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use self::{controller::Controller, pass::AdaptivePass};
use super::gate::gate_layer;
use crate::{
    AnyError,
    admission::{Limiter, Shed},
    call::CloneCount,
    telemetry::{Kind, Meter, Metric},
    time::Moment,
    util::{Mutex, clone_fields, opaque_debug},
};

/// A concurrency limit that adjusts itself: it allows as many calls at once as the service takes
/// without getting much slower. The rest queue by priority and in order of call.
///
/// ```
/// use std::{io, time::Duration};
/// use taskwright::{Executor, layer::AdaptiveLayer};
///
/// let adaptive = AdaptiveLayer::new(1..=200)
///     .when(|error: &io::Error| error.kind() == io::ErrorKind::TimedOut)
///     .shed(Duration::from_millis(50), Duration::from_millis(500));
/// let executor = Executor::tokio().with_timeout(Duration::from_secs(1)).with_adaptive_limit(adaptive);
/// ```
///
/// The limit begins at 20, and doubles in each round trip while over half of it is in use. It holds
/// calls back only once the load has been seen to do harm:
///
/// - When calls have become about 1.6 times as slow, or clearly more of them fail, it lets a few
///   dozen calls through at a lower limit. If those do better, the limit stays low, and is raised
///   in steps for as long as that does no harm. If not, the new latency and errors count as usual.
/// - While the limit holds calls back, it makes that trial now and then without a reason.
/// - While every call fails, the limit falls. It grows back from the first success.
/// - Over 15% of timeouts never count as usual while the other calls are slow too.
///
/// Put the timeout inside it. A call that is dropped or runs out of its [deadline](crate::deadline)
/// counts only in a run with no success, and only if it had more than the usual time. So under a
/// deadline, also [`shed`](Self::shed), or calls leave the queue with no time left. A call that one
/// of our own layers refused does not count.
///
/// A wait for a rate limit's token further in does not count as latency. A wait for a throttle's
/// slot or a pool's thread does, since it means that too many calls are let in. A slot that a
/// [`Permit`](crate::Permit) keeps afterwards, as for a body that streams, comes on top of the limit,
/// and all slots together stay within the range.
///
/// Give calls of very different cost a layer each: where batches of them alternate, the limit can
/// stay far too low. One layer value, with its clones, is one limit
/// with one set of settings, except for [`when`](Self::when) and [`queue_limit`](Self::queue_limit).
#[doc(alias("adaptive concurrency limit", "load shedding"))]
#[must_use]
pub struct AdaptiveLayer<W = AnyError> {
    limiter: Arc<Limiter>,
    controller: Arc<Mutex<Controller>>,
    queue_limit: Option<usize>,
    when: Arc<W>,
    clones: CloneCount,
    meter: Meter,
}

impl AdaptiveLayer {
    /// Keeps the limit within `range`.
    ///
    /// # Panics
    ///
    /// If the range is empty or includes 0.
    #[track_caller]
    pub fn new(range: RangeInclusive<usize>) -> Self {
        assert!(
            *range.start() > 0 && !range.is_empty(),
            "an adaptive limit needs a range that starts at 1 or more and is not empty, got {range:?}"
        );
        let most = *range.end();
        let controller = Controller::new(range);
        Self {
            limiter: Limiter::with_most_slots(Some(controller.limit()), Some(most)),
            controller: Arc::new(Mutex::new(controller)),
            queue_limit: None,
            when: Arc::new(AnyError),
            clones: CloneCount::default(),
            meter: Meter::new(Kind::Adaptive, None),
        }
    }
}

impl<W> AdaptiveLayer<W> {
    /// Takes only the errors that `predicate` picks as possible overload, and the others as answers.
    /// Default: all, or as their [verdict](crate::Verdict) says. Set this if the service has many
    /// ordinary errors, such as "not found".
    pub fn when<E, P: Fn(&E) -> bool>(self, predicate: P) -> AdaptiveLayer<P> {
        self.judged_by(predicate)
    }

    pub(crate) fn judged_by<P>(self, predicate: P) -> AdaptiveLayer<P> {
        let Self { limiter, controller, queue_limit, clones, meter, .. } = self;
        AdaptiveLayer { limiter, controller, queue_limit, when: Arc::new(predicate), clones, meter }
    }

    /// Begins at this limit, so that a load which is known to be safe does not wait, and is not shed,
    /// while it grows. Default: 20, or the nearer end of the range.
    ///
    /// # Panics
    ///
    /// If it is outside the range.
    #[track_caller]
    pub fn initial_limit(self, limit: usize) -> Self {
        self.clones.check("initial_limit");
        let range = self.controller.lock().range.clone();
        assert!(range.contains(&limit), "initial_limit must be within {range:?}, got {limit}");
        self.controller.lock().begin_at(limit);
        self.limiter.set_limit(Some(self.limit()));
        self
    }

    /// See [`ThrottleLayer::queue_limit`](super::ThrottleLayer::queue_limit).
    pub fn queue_limit(self, queue_limit: impl Into<Option<usize>>) -> Self {
        Self { queue_limit: queue_limit.into(), ..self }
    }

    /// Keeps the queue short under lasting overload. See
    /// [`ThrottleLayer::shed`](super::ThrottleLayer::shed).
    #[track_caller]
    pub fn shed(self, target: Duration, interval: Duration) -> Self {
        self.clones.check("shed");
        self.limiter.set_shed(Shed::new(target, interval));
        self
    }

    /// Returns the current limit.
    pub fn limit(&self) -> usize {
        self.controller.lock().limit()
    }

    /// Holds no call back until the load has been seen to do harm.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn open_fully(self) -> Self {
        self.controller.lock().open_fully();
        self.limiter.set_limit(Some(self.limit()));
        self
    }

    /// Changes the top of the range, while the layer is in use.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn set_max_limit(&self, max_limit: usize) {
        self.limiter.set_most_slots(max_limit);
        self.control(|controller, _| controller.set_max_limit(max_limit));
    }

    #[cfg(feature = "reqwest-013")]
    pub(crate) fn limiter(&self) -> &Arc<Limiter> {
        &self.limiter
    }

    /// Runs `change` on the controller, and applies the limit if that has changed.
    fn control<T>(&self, change: impl FnOnce(&mut Controller, Moment) -> T) -> T {
        let now = Moment::now();
        let mut controller = self.controller.lock();
        let before = controller.limit();
        let output = change(&mut controller, now);
        if controller.limit() != before {
            drop(controller);
            self.apply_limit();
        }
        output
    }

    /// Copies the controller's limit to the limiter.
    ///
    /// The controller is not locked meanwhile, since raising the limit wakes calls. Another thread
    /// may therefore apply an older limit, so this repeats until the two agree.
    fn apply_limit(&self) {
        while let limit = Some(self.limit())
            && self.limiter.limit() != limit
        {
            self.limiter.set_limit(limit);
        }
        self.report();
    }

    fn report(&self) {
        self.meter.set(Metric::AdaptiveLimit, || self.limit());
    }
}

metered_layer!(AdaptiveLayer<W>, state: limiter);

clone_fields!([W] AdaptiveLayer<W> { limiter, controller, queue_limit, when, clones, meter });

gate_layer!(AdaptiveLayer<W>, Adaptive, AdaptiveFuture, AdaptivePass<W>);
opaque_debug!(AdaptiveLayer<W>);
