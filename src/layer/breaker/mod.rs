//! Stops calling a service that keeps failing.

mod circuit;
mod circuits;

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use self::circuits::{Circuits, State, Ticket};
use super::health::{Health, poll_health};
use crate::{
    AnyError, FromFault,
    call::{Dispatch, RequestFor},
    telemetry::{Kind, Meter, MeteredCall},
    time::Moment,
    util::{opaque_debug, setting::Picks},
};

/// A circuit breaker. When too many calls fail, it ends further ones as `CircuitOpen` without
/// making them. After a pause it lets one probe through at a time, and closes when one succeeds.
///
/// ```
/// use std::{io, time::Duration};
/// use taskwright::{Executor, layer::{BreakerLayer, BreakerState}};
///
/// let breaker = BreakerLayer::new().when(|error: &io::Error| error.kind() != io::ErrorKind::NotFound);
/// let executor = Executor::tokio().with_timeout(Duration::from_secs(2)).with_breaker(breaker.clone());
/// assert_eq!(breaker.state(), BreakerState::Closed);
/// ```
///
/// Put the timeout inside it. A call that is dropped, as by a timeout outside, is neither a success
/// nor a failure. Nor is one that ran out of its [deadline](crate::deadline), that one of our own
/// layers refused, or that began before the last change of state.
///
/// One layer value, with its clones, is one breaker with one set of settings, except for
/// [`when`](Self::when). Each change of state is a `tracing` event.
#[must_use]
pub struct BreakerLayer<W = AnyError> {
    circuits: Arc<Circuits>,
    when: Arc<W>,
    meter: Meter,
}

/// Whether a [`BreakerLayer`] lets calls through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BreakerState {
    /// All calls go through.
    Closed,
    /// None does.
    Open,
    /// One at a time does, as a probe.
    HalfOpen,
}

impl BreakerLayer {
    /// A breaker that opens when half of at least 20 calls in 10 s have failed, for 5 s at first.
    pub fn new() -> Self {
        Self {
            circuits: Circuits::new(),
            when: Arc::new(AnyError),
            meter: Meter::new(Kind::Breaker, None),
        }
    }
}

impl Default for BreakerLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<W> BreakerLayer<W> {
    /// Counts only the errors that `predicate` picks as failures, and the others as successes.
    /// Default: all are failures.
    ///
    /// To read the [`state`](Self::state) from a struct field, keep a clone from before this call,
    /// which is a plain `BreakerLayer`.
    pub fn when<E, P: Fn(&E) -> bool>(self, predicate: P) -> BreakerLayer<P> {
        BreakerLayer { circuits: self.circuits, when: Arc::new(predicate), meter: self.meter }
    }

    /// Opens when this share of the calls in the window has failed. Default: 0.5.
    ///
    /// # Panics
    ///
    /// If it is not above 0 and at most 1.
    #[track_caller]
    pub fn failure_ratio(self, ratio: f64) -> Self {
        assert!(
            ratio > 0.0 && ratio <= 1.0,
            "failure_ratio must be above 0 and at most 1, got {ratio}"
        );
        self.set(|state| state.rules.failure_ratio = ratio)
    }

    /// Applies the ratio only once the window has this many calls. Default: 20.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn min_calls(self, calls: u32) -> Self {
        assert!(calls > 0, "min_calls must be at least 1, got 0");
        self.set(|state| state.rules.min_calls = calls)
    }

    /// How long a call counts, to within a tenth. Default: 10 s.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn window(self, window: Duration) -> Self {
        assert!(!window.is_zero(), "window must be longer than 0, got {window:?}");
        self.set(|state| state.rules.window = window)
    }

    /// Also opens after this many failures in a row, however far apart. Use it where traffic is too
    /// thin to fill the window. Default: off.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn consecutive(self, failures: u32) -> Self {
        assert!(failures > 0, "consecutive must be at least 1, got 0");
        self.set(|state| state.rules.consecutive = Some(failures))
    }

    /// How long it stays open at first. Each failed probe doubles that. A probe that is dropped, or
    /// is older than the pause, makes way for another. Default: 5 s.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn pause(self, pause: Duration) -> Self {
        assert!(!pause.is_zero(), "pause must be longer than 0, got {pause:?}");
        self.set(|state| state.rules.pause = pause)
    }

    /// Where the doubling of the pause stops. It never shortens the first [`pause`](Self::pause).
    /// Default: 60 s.
    pub fn max_pause(self, max_pause: Duration) -> Self {
        self.set(|state| state.rules.max_pause = max_pause)
    }

    /// Gives each [key](crate::Key) a breaker of its own. Calls with no key share one.
    ///
    /// A key takes memory until it is closed and its window is empty. So one that is open, or has
    /// failures in a row under [`consecutive`](Self::consecutive), stays until a call succeeds.
    pub fn per_key(self) -> Self {
        self.set(|state| state.is_per_key = true)
    }

    /// Ends the call of a new key as `Rejected` while this many keys are kept. Default: 100,000.
    ///
    /// # Panics
    ///
    /// If it is 0.
    #[track_caller]
    pub fn max_keys(self, max_keys: usize) -> Self {
        assert!(max_keys > 0, "max_keys must be at least 1, got 0");
        self.set(|state| state.circuits.max_keys = max_keys)
    }

    /// The state now. Under [`per_key`](Self::per_key), that of the calls with no key.
    pub fn state(&self) -> BreakerState {
        self.circuits.locked(|state| state.circuits.without_key().state(Moment::now()))
    }

    fn set(self, change: impl FnOnce(&mut State)) -> Self {
        self.circuits.locked(change);
        self
    }
}

metered_layer!(BreakerLayer<W>, state: circuits);

impl<W> Clone for BreakerLayer<W> {
    fn clone(&self) -> Self {
        Self {
            circuits: Arc::clone(&self.circuits),
            when: Arc::clone(&self.when),
            meter: self.meter.clone(),
        }
    }
}

impl<S, W> Layer<S> for BreakerLayer<W> {
    type Service = Breaker<S, W>;

    fn layer(&self, inner: S) -> Breaker<S, W> {
        self.circuits.report(&self.meter.built());
        Breaker { inner, layer: Arc::new(self.clone()) }
    }
}

/// The service of [`BreakerLayer`].
pub struct Breaker<S, W = AnyError> {
    inner: S,
    layer: Arc<BreakerLayer<W>>,
}

impl<S: Clone, W> Clone for Breaker<S, W> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), layer: Arc::clone(&self.layer) }
    }
}

impl<S, W, R> Service<R> for Breaker<S, W>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault>,
    W: Picks<R::Error>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = BreakerFuture<S, W, R, R::Future, R::Error>;

    always_ready!();

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        let BreakerLayer { circuits, meter, .. } = &*self.layer;
        let (call, mut guard) =
            (meter.call(), Guard { layer: Arc::clone(&self.layer), ticket: None });
        if call.is_metered() {
            // Another executor on the same breaker may have changed it.
            circuits.report(meter);
        }
        let inner = match circuits.admit(meter) {
            Ok(ticket) => {
                guard.ticket = Some(ticket);
                Dispatch::now(&mut self.inner, request)
            }
            Err(refusal) => Dispatch::Refused(refusal),
        };
        BreakerFuture { inner, guard, call }
    }
}

/// Hands the ticket back, also if the call is dropped.
struct Guard<W> {
    layer: Arc<BreakerLayer<W>>,
    ticket: Option<Ticket>,
}

impl<W> Guard<W> {
    #[inline]
    fn finish(&mut self, health: Option<Health>) {
        if let Some(ticket) = self.ticket.take() {
            self.layer.circuits.finish(ticket, health, &self.layer.meter);
        }
    }
}

impl<W> Drop for Guard<W> {
    #[inline]
    fn drop(&mut self) {
        self.finish(None);
    }
}

/// The future of [`Breaker`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct BreakerFuture<S, W, R, F, E> {
    #[pin]
    inner: Dispatch<S, R, F, E>,
    guard: Guard<W>,
    call: MeteredCall,
}

impl<S, W, R, F, T, E> Future for BreakerFuture<S, W, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
    W: Picks<E>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.watch(cx.waker(), |_| {
            let (outcome, health) =
                ready!(poll_health(&*this.guard.layer.when, || this.inner.poll(cx)));
            this.guard.finish(health);
            Poll::Ready(outcome)
        })
    }
}

opaque_debug!(BreakerLayer<W>, Breaker<S, W>, BreakerFuture<S, W, R, F, E>);
