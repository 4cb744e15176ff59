//! Says what each outcome means.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use crate::{
    Verdict,
    call::{Marks, Mistake, Progress, RequestFor, Role, Signal, done, poll_inner},
    telemetry::{Meter, MeteredCall},
    util::{Rare, Then, opaque_debug},
};

function_layer! {
    /// Says what each outcome means to the layers around it: `&Result<T, E> -> Verdict`. Put it
    /// innermost. See [`Verdict`].
    ///
    /// ```
    /// use taskwright::{Backoff, Executor, Fault, Verdict, layer::BreakerLayer};
    ///
    /// let executor = Executor::tokio()
    ///     .with_classifier(|outcome: &Result<u16, Fault>| match outcome {
    ///         Ok(429) => Verdict::Throttled(None),
    ///         Ok(500..) | Err(_) => Verdict::Failed(None),
    ///         Ok(_) => Verdict::Answered,
    ///     })
    ///     .with_breaker(BreakerLayer::new())
    ///     .with_retry(Backoff::default());
    /// ```
    ///
    /// It is not asked about a call that one of our layers refused. A verdict ends at a layer that
    /// turns a value into an error or back, continues it with a future, or moves the call to
    /// another task. An executor keeps it from the calls around it; with no executor, put an
    /// [`IsolateLayer`](super::IsolateLayer) around your service for that.
    ClassifyLayer, Classify, Map
}

impl<S, F, R, T, E> Service<R> for Classify<S, F>
where
    S: Service<R>,
    R: RequestFor<S, Response = T, Error = E>,
    F: Fn(&Result<T, E>) -> Verdict,
{
    type Response = T;
    type Error = E;
    type Future = ClassifyFuture<R::Future, F>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let ClassifyLayer { f, meter } = &self.layer;
        let call = meter.call();
        let is_checked = meter.mistakes().is_settled(Mistake::ClassifierOutside);
        ClassifyFuture {
            inner: Then::Waiting(request.send_to(&mut self.inner), Arc::clone(f)),
            unchecked: (!is_checked).then(|| meter.clone()).into(),
            call,
        }
    }
}

/// The future of [`Classify`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct ClassifyFuture<A, F> {
    #[pin]
    inner: Then<A, Arc<F>>,
    /// The layer's meter, until one call has shown whether the layer is in the right place.
    unchecked: Rare<Meter>,
    call: MeteredCall,
}

impl<A, F, T, E> Future for ClassifyFuture<A, F>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(&Result<T, E>) -> Verdict,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            let ((outcome, classify), signal) = done!(poll_inner(|| this.inner.poll(cx)));
            if outcome.is_err() && signal.is_refusal() {
                return Progress::Done(outcome, signal);
            }
            if let Some(meter) = &**this.unchecked {
                meter.mistakes().warn_if(Mistake::ClassifierOutside, is_misplaced);
            }
            Marks::CLASSIFIES.set();
            if outcome.is_err() && signal == Signal::TIMED_OUT_IN_QUEUE {
                Marks::TIMED_OUT_IN_QUEUE.set();
            }
            let judged = Signal::judged(classify(&outcome), outcome.is_ok());
            Progress::Done(outcome, judged)
        })
    }
}

/// Whether the only layers that could use a verdict lie inside, and have none from another classifier.
fn is_misplaced() -> bool {
    Marks::READS_VERDICTS.is_inside()
        && !Marks::CLASSIFIES.is_inside()
        && !Role::READS_VERDICTS.is_outside()
}

opaque_debug!(ClassifyFuture<A, F>);
