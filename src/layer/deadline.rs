//! A deadline for each call, which all inside it knows.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{queue_time::QueueTime, timeout::timed_out};
use crate::{
    FromFault, Unset,
    call::{self, Marks, Progress, RequestFor, UnderDeadline, done, poll_inner},
    telemetry::{Kind, Meter, MeteredCall},
    time::{ReusedTimer, Timer},
    util::{Rare, clone_fields, opaque_debug, setting::DurationFrom},
};

/// Gives each call a [deadline](crate::deadline), at which it ends as `TimedOut`.
///
/// Unlike a timeout, the deadline is known inside. So a retry that would sleep past it gives its
/// last real error at once. A call that is first polled after its deadline ends as `TimedOut` even
/// if a pool has finished its work, since a poll could start other work.
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Backoff, Executor};
///
/// let executor = Executor::tokio()
///     .with_timeout(Duration::from_secs(2)) // for each attempt
///     .with_retry(Backoff::default().max_attempts(10))
///     .with_deadline(Duration::from_secs(5)); // for all of them
/// ```
pub struct DeadlineLayer<F = Unset> {
    duration: Duration,
    /// `None` if no function was given, so that clones count no reference for it.
    from_request: Option<Arc<F>>,
    meter: Meter,
}

impl DeadlineLayer {
    /// Allows each call `duration`. `Duration::MAX` sets no deadline of the layer's own.
    pub fn new(duration: Duration) -> Self {
        Self { duration, from_request: None, meter: Meter::new(Kind::Deadline, None) }
    }

    /// Takes a shorter time from the request, such as a header that the caller filled from
    /// [`deadline::remaining`](crate::deadline::remaining). A longer one is ignored.
    ///
    /// A request with no time left does not reach the inner service. As under tower's `Filter`, what
    /// `poll_ready` reserved for it then stays with that service value, for its next call.
    #[must_use]
    pub fn from_request<R, F: Fn(&R) -> Option<Duration>>(self, f: F) -> DeadlineLayer<F> {
        DeadlineLayer {
            duration: self.duration,
            from_request: Some(Arc::new(f)),
            meter: self.meter,
        }
    }
}

metered_layer!(DeadlineLayer<F>);

impl From<Duration> for DeadlineLayer {
    fn from(duration: Duration) -> Self {
        Self::new(duration)
    }
}

clone_fields!([F] DeadlineLayer<F> { duration, from_request, meter });

impl<F> fmt::Debug for DeadlineLayer<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineLayer")
            .field("name", &self.meter)
            .field("duration", &self.duration)
            .finish_non_exhaustive()
    }
}

impl<S, F> Layer<S> for DeadlineLayer<F> {
    type Service = Deadline<S, F>;

    fn layer(&self, inner: S) -> Deadline<S, F> {
        Deadline { inner, layer: Self { meter: self.meter.built(), ..self.clone() } }
    }
}

/// The service of [`DeadlineLayer`].
pub struct Deadline<S, F = Unset> {
    inner: S,
    layer: DeadlineLayer<F>,
}

clone_fields!([S: Clone, F] Deadline<S, F> { inner, layer });

impl<S, F, R> Service<R> for Deadline<S, F>
where
    S: Service<R>,
    R: RequestFor<S, Error: FromFault>,
    F: DurationFrom<R>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = DeadlineFuture<R::Future>;

    forward_readiness!();

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        let DeadlineLayer { duration, from_request, meter } = &self.layer;
        let asked = from_request.as_ref().and_then(|f| f.duration_from(&request));
        let asked = asked.filter(|asked| asked < duration);
        let duration = asked.unwrap_or(*duration);
        DeadlineFuture::new(meter, duration, asked.is_some(), || request.send_to(&mut self.inner))
    }
}

/// The future of [`Deadline`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct DeadlineFuture<F> {
    #[pin]
    inner: UnderDeadline<F, ReusedTimer>,
    queue_time: QueueTime,
    call: MeteredCall,
    meter: Rare<Meter>,
}

impl<F> DeadlineFuture<F> {
    /// Makes the call with `work`, unless it is too late already.
    #[inline(always)]
    pub(crate) fn new(
        meter: &Meter,
        duration: Duration,
        is_set_by_caller: bool,
        work: impl FnOnce() -> F,
    ) -> Self {
        let call = meter.call();
        let is_too_late = duration.is_zero() || call::deadline_has_passed();
        let timer = ReusedTimer::after(duration);
        let _deadline = call::tighten_deadline(timer.due());
        let inner = UnderDeadline::new(timer, (!is_too_late).then(work), is_set_by_caller);
        Self { inner, queue_time: QueueTime::Never, call, meter: meter.for_debug_events() }
    }
}

impl<F, T, E> Future for DeadlineFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |call| {
            let progress = poll_inner(|| this.inner.as_mut().poll(cx));
            this.queue_time.update(&progress);
            let signal = match done!(progress) {
                (Some(outcome), signal) => {
                    if signal.is_refusal() && this.inner.is_earliest() {
                        Marks::HAD_EARLIER_DEADLINE.set();
                    }
                    return Progress::Done(outcome, signal);
                }
                // The call came too late to start, or it was the caller's own time that ran out.
                (None, signal) if signal.is_refusal() => signal,
                (None, _) => this.queue_time.timed_out(),
            };
            Progress::Done(Err(timed_out(call, this.meter, "deadline")), signal)
        })
    }
}

opaque_debug!(Deadline<S, F>, DeadlineFuture<F>);
