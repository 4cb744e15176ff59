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
    call::{
        CallOptions, Dispatch, FairPolling, Marks, Mistake, PreStartCheck, Progress, RequestFor,
        Role, Signal, held, options, poll_inner,
    },
    retry::may_retry_after,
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
/// error is returned. A value with a failure's [verdict](crate::Verdict) is not kept for that, so after
/// one the second attempt's outcome is returned. A call that is marked [`once`](crate::Options::once)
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

    /// The timer that starts the second attempt of a call whose first begins `now`.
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
        Hedge { shared: Arc::new(LayerAndSpare { layer, spare: Mutex::new(inner.clone()) }), inner }
    }
}

/// The service of [`HedgeLayer`].
#[derive(Clone)]
pub struct Hedge<S> {
    inner: S,
    shared: Arc<LayerAndSpare<S>>,
}

struct LayerAndSpare<S> {
    layer: HedgeLayer,
    /// This is cloned only for a second attempt. The mutex is there for services that are not `Sync`.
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
        let layer = &self.shared.layer;
        let call = layer.meter.call();
        let now = Instant::now();
        let second = Second::Due(layer.timer(now), request.clone());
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
    /// `None` once the first attempt has ended or lost.
    #[pin]
    first: Option<F>,
    attempts: Attempts<S, R, F, E>,
    fair_polling: FairPolling,
    call: MeteredCall,
}

/// All of a call but its first attempt. What few calls need is boxed, to keep the others small.
struct Attempts<S, R, F, E> {
    second: Second<S, R, F, E>,
    /// The error of the first attempt, while the second may still succeed.
    first_error: Option<Box<(E, Signal)>>,
    /// When the first attempt began, or else left its last queue.
    began: Moment,
    /// Whether the first attempt waits in a queue, which stops the timer of the second.
    is_queued: bool,
    shared: Arc<LayerAndSpare<S>>,
}

enum Second<S, R, F, E> {
    /// It starts when the timer ends. The budget counts the call only as this stage ends, since a
    /// long delay would outlast a count that was made at the start.
    Due(ReusedTimer, R),
    /// It runs with options of its own, for its higher priority.
    Running(Pin<Box<Dispatch<S, R, F, E>>>, CallOptions),
    /// It has ended, or there is to be none.
    Over,
}

impl<S, R, F, T, E> Attempts<S, R, F, E>
where
    S: Clone,
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    /// Starts the second attempt when it is due, and polls it. Gives `None` if there is to be none.
    fn poll_second(
        &mut self,
        cx: &mut Context<'_>,
        call: &MeteredCall,
    ) -> Poll<Option<(Result<T, E>, Signal)>> {
        if let Second::Due(timer, _) = &mut self.second {
            ready!(Pin::new(timer).poll(cx));
            self.start_second_if_allowed(cx, call);
        }
        let Second::Running(second, options) = &mut self.second else { return Poll::Ready(None) };
        match poll_inner(|| options.enter(|| second.as_mut().poll(cx))) {
            Progress::Done(outcome, signal) => {
                self.second = Second::Over;
                Poll::Ready(Some((outcome, signal)))
            }
            // The call as a whole is not queued, since its first attempt has reached the service.
            Progress::Queued | Progress::Running => Poll::Pending,
        }
    }

    fn start_second_if_allowed(&mut self, cx: &mut Context<'_>, call: &MeteredCall) {
        let LayerAndSpare { layer, spare } = &*self.shared;
        layer.budget.count_call(Moment::now());
        // The budget comes last, so that it pays only for an attempt that is made.
        if let Second::Due(_, request) = std::mem::replace(&mut self.second, Second::Over)
            && options::may_overlap()
            && may_retry_after(Duration::ZERO, Signal::NONE)
            && PreStartCheck::default().poll(cx) == Poll::Ready(Ok(()))
            && layer.budget.try_spend()
        {
            if Marks::ADDS_ONCE.is_inside() {
                layer.meter.mistakes().warn(Mistake::OnceInsideRetry);
            }
            call.add(Metric::HedgeTotal, 1.0);
            emit!(debug, executor = layer.meter.name(), "hedging");
            let sooner = Options::new().priority(options::priority().saturating_add(1));
            let second = Box::pin(Dispatch::lazy(spare.lock().clone(), request));
            self.second = Second::Running(second, sooner.or_current().into_call_options());
        }
    }

    /// Starts the first attempt's clock anew when it has left a queue.
    #[inline]
    fn note_queue(&mut self, is_queued: bool) {
        let Second::Due(timer, _) = &mut self.second else { return };
        let was_queued = std::mem::replace(&mut self.is_queued, is_queued);
        if was_queued && !is_queued {
            let now = Instant::now();
            Pin::new(&mut *timer).stop();
            *timer = self.shared.layer.timer(now);
            self.began = now.into();
        }
    }

    /// Gives the call's outcome, unless the first attempt has failed and the second still runs.
    #[inline]
    fn end_first(&mut self, outcome: Result<T, E>, signal: Signal) -> Option<Result<T, E>> {
        if !signal.is_refusal() {
            self.shared.layer.record(self.began);
        }
        if matches!(self.second, Second::Running(..)) && signal.is_failure(&outcome) {
            // A failed value is not kept, since it may hold a connection or a slot.
            self.first_error = outcome.err().map(|error| Box::new((error, signal)));
            held::free();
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
        self.second = Second::Over;
        self.first_error = None;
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
        let mut first = this.first;
        let attempts = this.attempts;
        let mut fair_poll = this.fair_polling.round();
        this.call.poll(cx.waker(), |call| {
            let _role = Role::READS_VERDICTS.and(Role::TIMES_SERVICE).enter();
            if let Some(future) = first.as_mut().as_pin_mut() {
                let progress = poll_inner(|| fair_poll.poll(cx.waker(), || future.poll(cx)));
                attempts.note_queue(matches!(progress, Progress::Queued));
                if let Progress::Done(outcome, signal) = progress {
                    first.set(None);
                    if let Some(outcome) = attempts.end_first(outcome, signal) {
                        return Progress::Done(outcome, signal);
                    }
                }
            }
            if attempts.is_queued {
                return Progress::Queued;
            }

            let Poll::Ready(second) = fair_poll.poll(cx.waker(), || attempts.poll_second(cx, call))
            else {
                return Progress::Running;
            };
            if let Some((outcome, signal)) = second {
                let is_only_outcome_left = first.is_none() && attempts.first_error.is_none();
                if is_only_outcome_left || !signal.is_failure(&outcome) {
                    // A first attempt that loses counts with the time that it has taken so far.
                    if first.is_some() {
                        attempts.shared.layer.record(attempts.began);
                    }
                    first.set(None);
                    attempts.end();
                    return Progress::Done(outcome, signal);
                }
                drop(outcome);
                held::free();
            }

            // The second attempt has failed, or there is none, so the first one decides.
            if first.is_some() {
                return Progress::Running;
            }
            let (error, signal) =
                *attempts.first_error.take().unwrap_or_else(|| polled_after_completion());
            Progress::Done(Err(error), signal)
        })
    }
}

opaque_debug!(HedgeLayer, Hedge<S>, HedgeFuture<S, R, F, E>);
