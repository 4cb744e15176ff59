//! Repeats a call for as long as a policy says.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    FromFault, RetryPolicy,
    admission::{RegisteredWaiter, WaiterRegistry},
    call::{self, Dispatch, Marks, Mistake, Progress, Refusal, RequestFor, Role, Signal},
    retry::{Attempts, Hint, RetryLoop},
    telemetry::{Kind, Meter, MeteredCall},
    util::{Mutex, Rare, clone_fields, opaque_debug},
};

/// A request that can be sent again: every type that is `Clone`.
#[diagnostic::on_unimplemented(
    message = "a request under retry or a hedge must be `Clone`, and `{Self}` is not",
    label = "each attempt needs its own copy of this request",
    note = "derive `Clone` for it, or share the part that cannot be cloned through an `Arc`",
    note = "a closure is `Clone` when all that it captures is"
)]
pub trait Retryable: Clone {}

#[diagnostic::do_not_recommend]
impl<R: Clone> Retryable for R {}

/// Makes further attempts for as long as a [`RetryPolicy`] asks. The last outcome is the result.
///
/// Retries with no delay still yield to the runtime. There is no further attempt for a call that is
/// marked [`once`](crate::Options::once) and may have reached the service, or if the wait would not end before the
/// [deadline](crate::deadline). If an attempt cannot start before a deadline around this layer, as
/// under a rate limit, the result is the error of the one before. If that one gave a value, which is
/// dropped as the wait begins, the result is `TimedOut`.
pub struct RetryLayer<P> {
    policy: Arc<P>,
    backing_off: Arc<WaiterRegistry>,
    meter: Meter,
    halt: Option<CancellationToken>,
}

impl<P> RetryLayer<P> {
    /// Retries by `policy`. Clones share it.
    pub fn new(policy: P) -> Self {
        Self {
            policy: Arc::new(policy),
            backing_off: WaiterRegistry::new(),
            meter: Meter::new(Kind::Retry, None),
            halt: None,
        }
    }

    /// Once `halt` is cancelled no attempt is started, and calls in back-off end as `Cancelled`.
    pub(crate) fn halted_by(self, halt: Option<CancellationToken>) -> Self {
        Self { halt, ..self }
    }
}

metered_layer!(RetryLayer<P>, state: backing_off);

clone_fields!([P] RetryLayer<P> { policy, backing_off, meter, halt });

impl<S: Clone, P> Layer<S> for RetryLayer<P> {
    type Service = Retry<S, P>;

    fn layer(&self, inner: S) -> Retry<S, P> {
        let layer = Self { meter: self.meter.built(), ..self.clone() };
        let spare = Mutex::new(inner.clone());
        Retry { inner, shared: Arc::new(LayerAndSpare { layer, spare }) }
    }
}

/// The service of [`RetryLayer`].
pub struct Retry<S, P> {
    inner: S,
    shared: Arc<LayerAndSpare<S, P>>,
}

struct LayerAndSpare<S, P> {
    layer: RetryLayer<P>,
    /// This is cloned for each later attempt, so that a call which needs none clones no service.
    /// The mutex is there only for services that are not `Sync`.
    spare: Mutex<S>,
}

clone_fields!([S: Clone, P] Retry<S, P> { inner, shared });

impl<S, P, R> Service<R> for Retry<S, P>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault> + Retryable,
    P: RetryPolicy<R::Response, R::Error>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = RetryFuture<S, P, R, R::Future, R::Error>;

    forward_readiness!();

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        let call = self.shared.layer.meter.call();
        let first = Dispatch::Called(request.clone().send_to(&mut self.inner));
        let repeat = Repeat { shared: Arc::clone(&self.shared), request, last_error: Rare::NONE };
        RetryFuture { call, halted: Rare::NONE, inner: RetryLoop::begun(repeat, first) }
    }
}

/// What one call needs for its later attempts.
struct Repeat<S, P, R, E> {
    shared: Arc<LayerAndSpare<S, P>>,
    request: R,
    /// Kept only under a deadline, which may refuse the next attempt.
    last_error: Rare<Box<(E, Signal)>>,
}

impl<S, P, R, E> Repeat<S, P, R, E> {
    fn halt(&self) -> Option<&CancellationToken> {
        self.shared.layer.halt.as_ref()
    }

    fn is_halted(&self) -> bool {
        self.halt().is_some_and(CancellationToken::is_cancelled)
    }
}

impl<S, P, R, F, T, E> Attempts<Dispatch<S, R, F, E>> for Repeat<S, P, R, E>
where
    S: Clone,
    R: RequestFor<S, Future = F, Error = E> + Clone,
    F: Future<Output = Result<T, E>>,
    P: RetryPolicy<T, E>,
    E: FromFault,
{
    fn start(&mut self) -> Dispatch<S, R, F, E> {
        let service = self.shared.spare.lock().clone();
        Dispatch::lazy(service, self.request.clone())
    }

    #[inline]
    fn retry_after(&self, attempt: u32, outcome: &Result<T, E>, hint: Hint) -> Option<Duration> {
        if self.is_halted() {
            return None;
        }
        self.shared.layer.policy.retry_after_hint(attempt, outcome, hint)
    }

    fn set_aside(&mut self, outcome: Result<T, E>, signal: Signal) {
        if Marks::ADDS_ONCE.is_inside() {
            self.shared.layer.meter.mistakes().warn(Mistake::OnceInsideRetry);
        }
        *self.last_error = match outcome {
            Err(error) if call::current_deadline().is_some() => Some(Box::new((error, signal))),
            _ => None,
        };
    }

    /// The last real error says more than "timed out" does.
    #[cold]
    fn when_too_late(&mut self, outcome: Result<T, E>, signal: Signal) -> (Result<T, E>, Signal) {
        match self.last_error.take().map(|last| *last) {
            Some((error, signal)) if outcome.is_err() => (Err(error), signal),
            _ => (outcome, signal),
        }
    }

    fn register_waiter(&self) -> Option<RegisteredWaiter> {
        Some(self.shared.layer.backing_off.list())
    }

    fn name(&self) -> &str {
        self.shared.layer.meter.name()
    }
}

type RepeatLoop<S, P, R, F, E> = RetryLoop<Repeat<S, P, R, E>, Dispatch<S, R, F, E>>;

/// The future of [`Retry`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct RetryFuture<S, P, R, F, E> {
    #[pin]
    inner: RepeatLoop<S, P, R, F, E>,
    /// This is boxed to keep every other call's future small, since few ever back off under a halt.
    halted: Rare<Pin<Box<WaitForCancellationFutureOwned>>>,
    call: MeteredCall,
}

impl<S, P, R, F, T, E> Future for RetryFuture<S, P, R, F, E>
where
    S: Clone,
    R: RequestFor<S, Future = F, Error = E> + Clone,
    F: Future<Output = Result<T, E>>,
    P: RetryPolicy<T, E>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |call| {
            let _role = Role::READS_VERDICTS.enter();
            // A halt lets a running attempt finish, and ends the call only between attempts.
            if !this.inner.between_attempts().is_some_and(Repeat::is_halted) {
                let progress = this.inner.as_mut().poll(cx, call);
                let Some(halt) = this.inner.between_attempts().and_then(Repeat::halt) else {
                    return progress;
                };
                let listen = || Box::pin(halt.clone().cancelled_owned());
                if this.halted.get_or_insert_with(listen).as_mut().poll(cx).is_pending() {
                    return progress;
                }
            }
            call.cancel_for_shutdown();
            this.inner.end();
            Progress::refused(Refusal::ShutDown)
        })
    }
}

opaque_debug!(RetryLayer<P>, Retry<S, P>, RetryFuture<S, P, R, F, E>);
