//! A second attempt beside one that is slow.

mod latencies;

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio::time::Instant;
use tower_layer::Layer;
use tower_service::Service;

use self::latencies::Latencies;
use super::Retryable;
use crate::{
    FromFault, Options, RetryBudget,
    call::{Carried, Dispatch, FairPolling, PreStartCheck, RequestFor, Signal, options},
    retry::{discard_attempt, may_retry_after},
    telemetry::{Kind, Meter, MeteredCall, Metric},
    time::{Moment, ReusedTimer, Timer},
    util::{Mutex, emit, opaque_debug, polled_after_completion},
};

/// Starts one more attempt when the first is slow. The first success wins, and the other attempt is
/// dropped.
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Executor, layer::HedgeLayer};
///
/// let executor = Executor::tokio()
///     .with_timeout(Duration::from_secs(2))
///     .with_hedge(HedgeLayer::at_percentile(0.95));
/// ```
///
/// The first attempt's clock does not run while it waits for a throttle or a rate limit inside. The
/// second has a priority that is 1 higher, so that it does not wait behind all later calls.
///
/// A failure waits for the other attempt, if that has started. If both fail, the first attempt's
/// error stands. A value with a failure's [verdict](crate::Verdict) is not kept for that, so after
/// one the second attempt's outcome stands. A call that is marked [`once`](crate::Options::once)
/// gets no second attempt.
///
/// By default at most a tenth of recent calls get one, so a service that is slow for everybody gets
/// little more load. One layer value, with its clones, has one budget and one percentile, for all keys.
#[derive(Clone)]
#[must_use]
pub struct HedgeLayer {
    delay: Delay,
    budget: RetryBudget,
    meter: Meter,
}

#[derive(Clone)]
enum Delay {
    Fixed(Duration),
    Percentile(Arc<Mutex<Latencies>>),
}

impl HedgeLayer {
    /// Starts the second attempt when the first has taken `delay`.
    pub fn after(delay: Duration) -> Self {
        Self::new(Delay::Fixed(delay))
    }

    /// Starts the second attempt when the first is slower than this share of the first attempts of
    /// about the last 30 s, or of about the last 100 if those are more. One that lost counts with the
    /// time that it had taken. There is no second attempt until there are 100 to go by, and 30 s
    /// without a call forget them all.
    ///
    /// # Panics
    ///
    /// If it is not between 0 and 1.
    #[track_caller]
    pub fn at_percentile(percentile: f64) -> Self {
        assert!(
            percentile > 0.0 && percentile < 1.0,
            "at_percentile must be between 0 and 1, got {percentile}"
        );
        Self::new(Delay::Percentile(Arc::new(Mutex::new(Latencies::new(percentile)))))
    }

    fn new(delay: Delay) -> Self {
        Self { delay, budget: RetryBudget::new(0.1, 0), meter: Meter::new(Kind::Hedge, None) }
    }

    /// Starts second attempts only while `budget` allows; otherwise the first simply goes on.
    ///
    /// Default: a tenth of the calls of the last 10 s, with no floor. So the first nine calls get
    /// none, and nor does traffic of less than one call a second. For that, give it a floor, as in
    /// `RetryBudget::new(0.1, 1)`.
    pub fn budget(self, budget: RetryBudget) -> Self {
        Self { budget, ..self }
    }

    /// For the second attempt of a call whose first begins `now`.
    #[inline]
    fn timer(&self, now: Instant) -> ReusedTimer {
        let delay = match &self.delay {
            Delay::Fixed(delay) => Some(*delay),
            Delay::Percentile(latencies) => latencies.lock().percentile(now.into()),
        };
        ReusedTimer::at(delay.and_then(|delay| now.checked_add(delay)))
    }

    #[inline]
    fn record(&self, began: Moment) {
        if let Delay::Percentile(latencies) = &self.delay {
            let now = Moment::now();
            latencies.lock().record(began, now);
        }
    }
}

metered_layer!(HedgeLayer);

impl<S: Clone> Layer<S> for HedgeLayer {
    type Service = Hedge<S>;

    fn layer(&self, inner: S) -> Hedge<S> {
        let layer = Self { meter: self.meter.built(), ..self.clone() };
        Hedge { shared: Arc::new(Shared { layer, spare: Mutex::new(inner.clone()) }), inner }
    }
}

/// The service of [`HedgeLayer`].
#[derive(Clone)]
pub struct Hedge<S> {
    inner: S,
    shared: Arc<Shared<S>>,
}

struct Shared<S> {
    layer: HedgeLayer,
    /// As under retry: cloned only for a second attempt.
    spare: Mutex<S>,
}

impl<S, R> Service<R> for Hedge<S>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault> + Retryable,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = HedgeFuture<S, R, R::Future, R::Error>;

    forward_readiness!();

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        let (layer, now) = (&self.shared.layer, Instant::now());
        let (call, second) = (layer.meter.call(), Second::Due(layer.timer(now), request.clone()));
        HedgeFuture {
            first: Some(request.send_to(&mut self.inner)),
            attempts: Attempts {
                second,
                first_error: None,
                began: now.into(),
                is_queued: false,
                shared: Arc::clone(&self.shared),
            },
            fair_polling: FairPolling::default(),
            call,
        }
    }
}

/// The future of [`Hedge`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct HedgeFuture<S, R, F, E> {
    #[pin]
    first: Option<F>,
    attempts: Attempts<S, R, F, E>,
    fair_polling: FairPolling,
    call: MeteredCall,
}

/// What few calls need is boxed, to keep the others small.
struct Attempts<S, R, F, E> {
    second: Second<S, R, F, E>,
    first_error: Option<Box<(E, Signal)>>,
    began: Moment,
    is_queued: bool,
    shared: Arc<Shared<S>>,
}

enum Second<S, R, F, E> {
    /// The budget counts the call only as this stage ends, or a long delay would outlast the count.
    Due(ReusedTimer, R),
    Running(Pin<Box<Dispatch<S, R, F, E>>>, Carried),
    /// It has failed, or there is to be none.
    None,
}

impl<S, R, F, T, E> Attempts<S, R, F, E>
where
    S: Clone,
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    /// Ready with the second attempt's outcome, or with `None` once there will be none.
    fn poll_second(
        &mut self,
        cx: &mut Context<'_>,
        call: &MeteredCall,
    ) -> Poll<Option<(Result<T, E>, Signal)>> {
        if let Second::Due(timer, _) = &mut self.second {
            ready!(Pin::new(timer).poll(cx));
            let Shared { layer, spare } = &*self.shared;
            layer.budget.count_call(Moment::now());
            if let Second::Due(_, request) = std::mem::replace(&mut self.second, Second::None)
                && options::may_overlap()
                && may_retry_after(Duration::ZERO, Signal::None)
                && PreStartCheck::default().poll(cx) == Poll::Ready(Ok(()))
                && layer.budget.try_spend()
            {
                call.add(Metric::HedgeTotal, 1.0);
                emit!(debug, executor = layer.meter.name(), "hedging");
                let sooner = Options::new().priority(options::priority().saturating_add(1));
                let second = Box::pin(Dispatch::lazy(spare.lock().clone(), request));
                self.second = Second::Running(second, sooner.over_current().carried());
            }
        }
        let Second::Running(second, options) = &mut self.second else { return Poll::Ready(None) };
        // What it tells must not be taken for the call's, which the first attempt stands for.
        let _hidden = Signal::hide();
        let outcome = ready!(options.in_force(|| second.as_mut().poll(cx)));
        let signal = Signal::told();
        self.second = Second::None;
        Poll::Ready(Some((outcome, signal)))
    }

    /// Starts the first attempt's clock anew when it has left a queue.
    #[inline]
    fn note_queue(&mut self, is_queued: bool) {
        if let Second::Due(timer, _) = &mut self.second
            && std::mem::replace(&mut self.is_queued, is_queued)
            && !is_queued
        {
            let now = Instant::now();
            Pin::new(&mut *timer).stop();
            (*timer, self.began) = (self.shared.layer.timer(now), now.into());
        }
    }

    /// Gives the call's outcome, unless that waits for the second attempt.
    #[inline]
    fn end_first(&mut self, outcome: Result<T, E>, signal: Signal) -> Option<Result<T, E>> {
        if signal.refusal().is_none() {
            self.shared.layer.record(self.began);
        }
        if matches!(self.second, Second::Running(..)) && signal.is_failure(&outcome) {
            self.first_error = outcome.err().map(|error| Box::new((error, signal)));
            discard_attempt();
            return None;
        }
        self.end();
        Some(outcome)
    }

    #[inline]
    fn end(&mut self) {
        if let Second::Due(timer, _) = &mut self.second {
            Pin::new(timer).stop();
            self.shared.layer.budget.count_call(Moment::now());
        }
        (self.second, self.first_error) = (Second::None, None);
    }
}

impl<S, R, F, T, E> Future for HedgeFuture<S, R, F, E>
where
    S: Clone,
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (mut first, attempts, mut round) =
            (this.first, this.attempts, this.fair_polling.round());
        this.call.watch(cx.waker(), |call| {
            if let Some(future) = first.as_mut().as_pin_mut() {
                let (polled, signal) =
                    Signal::during(|| round.poll(cx.waker(), || future.poll(cx)));
                attempts.note_queue(polled.is_pending() && signal == Signal::Queued);
                if let Poll::Ready(outcome) = polled {
                    first.set(None);
                    if let Some(outcome) = attempts.end_first(outcome, signal) {
                        return Poll::Ready(outcome);
                    }
                }
            }
            if attempts.is_queued {
                return Poll::Pending;
            }
            let second = ready!(round.poll(cx.waker(), || attempts.poll_second(cx, call)));
            if let Some((outcome, signal)) = second {
                let is_last = first.is_none() && attempts.first_error.is_none();
                if is_last || !signal.is_failure(&outcome) {
                    if first.is_some() {
                        attempts.shared.layer.record(attempts.began);
                    }
                    first.set(None);
                    attempts.end();
                    signal.tell();
                    return Poll::Ready(outcome);
                }
                drop(outcome);
                discard_attempt();
            }
            if first.is_some() {
                return Poll::Pending;
            }
            let (error, signal) =
                *attempts.first_error.take().unwrap_or_else(|| polled_after_completion());
            signal.tell();
            Poll::Ready(Err(error))
        })
    }
}

opaque_debug!(HedgeLayer, Hedge<S>, HedgeFuture<S, R, F, E>);
