//! Ends calls at shutdown instead of waiting for them.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    FromFault,
    call::{Dispatch, Progress, Refusal, RequestFor, done, poll_inner},
    telemetry::{Kind, Meter, MeteredCall},
    util::opaque_debug,
};

/// Once a token is cancelled, ends every call inside it as `Cancelled` and drops its work.
///
/// Later calls end the same way, without reaching the inner service.
#[derive(Clone, Debug)]
pub struct CancelOnShutdownLayer {
    token: CancellationToken,
    meter: Meter,
}

impl CancelOnShutdownLayer {
    /// Takes the cancelling of `token` as the shutdown.
    pub fn new(token: CancellationToken) -> Self {
        let meter = Meter::new(Kind::CancelOnShutdown, None);
        Self { token, meter }
    }
}

metered_layer!(CancelOnShutdownLayer);

impl<S> Layer<S> for CancelOnShutdownLayer {
    type Service = CancelOnShutdown<S>;

    fn layer(&self, inner: S) -> CancelOnShutdown<S> {
        CancelOnShutdown { inner, token: self.token.clone(), meter: self.meter.built() }
    }
}

/// The service of [`CancelOnShutdownLayer`].
#[derive(Clone)]
pub struct CancelOnShutdown<S> {
    inner: S,
    token: CancellationToken,
    meter: Meter,
}

impl<S, R> Service<R> for CancelOnShutdown<S>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = CancelOnShutdownFuture<S, R, R::Future, R::Error>;

    /// Always ready. The inner service is awaited inside the call, where shutdown can end the wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.meter.call();
        let inner = if self.token.is_cancelled() {
            Dispatch::Done
        } else {
            Dispatch::now(&mut self.inner, request)
        };
        let shutdown = self.token.clone().cancelled_owned();
        CancelOnShutdownFuture { inner, shutdown, call }
    }
}

/// The future of [`CancelOnShutdown`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct CancelOnShutdownFuture<S, R, F, E> {
    #[pin]
    inner: Dispatch<S, R, F, E>,
    #[pin]
    shutdown: WaitForCancellationFutureOwned,
    call: MeteredCall,
}

impl<S, R, F, T, E> Future for CancelOnShutdownFuture<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |call| {
            // The token is checked first, so that nothing inside starts after shutdown.
            if this.shutdown.as_mut().poll(cx).is_pending() {
                let (outcome, signal) = done!(poll_inner(|| this.inner.as_mut().poll(cx)));
                // It is checked again, for a shutdown that began during that poll.
                if this.shutdown.poll(cx).is_pending() {
                    return Progress::Done(outcome, signal);
                }
            }
            this.inner.set(Dispatch::Done);
            call.cancel_for_shutdown();
            Progress::refused(Refusal::ShutDown)
        })
    }
}

opaque_debug!(CancelOnShutdown<S>, CancelOnShutdownFuture<S, R, F, E>);
