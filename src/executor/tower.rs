//! Fits a foreign tower service into an executor.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use crate::{
    FromFault,
    call::{self, Dispatch, Marks, Relay, RequestFor, poll_inner},
    telemetry::{Meter, MeteredCall},
    util::{opaque_debug, unwind},
};

/// The service of [`Executor::from_service`](super::Executor::from_service) and
/// [`Executor::layer`](super::Executor::layer).
///
/// It is always ready, and awaits the readiness of `S` inside each call. A panic in `S` becomes
/// `Fault::Panicked`.
#[derive(Clone)]
pub struct Tower<S> {
    pub(super) inner: S,
    /// Only as a base does it have metrics.
    pub(super) meter: Option<Meter>,
}

impl<S, R> Service<R> for Tower<S>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Error: FromFault>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = TowerFuture<S, R, R::Future, R::Error>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), R::Error>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        let call = self.meter.as_ref().map_or(MeteredCall::UNMETERED, Meter::call);
        // The call goes through a clone, because under a layer such as load-shed a service keeps its
        // place in the queue even after it has been called.
        let inner = call::check_deadline().map_or_else(Dispatch::refused, |()| {
            unwind::catch(|| Dispatch::now(&mut self.inner.clone(), request))
                .unwrap_or_else(|panicked| Dispatch::failed(panicked.into()))
        });
        let is_base = self.meter.is_some();
        TowerFuture { inner, relay: (!is_base).then_some(Relay::EMPTY), call }
    }
}

/// The future of [`Tower`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct TowerFuture<S, R, F, E> {
    #[pin]
    inner: Dispatch<S, R, F, E>,
    /// Only a layer has one. What a base's service calls and then waits after may be any side call,
    /// whose signal must not come back with the service's own result.
    relay: Option<Relay>,
    call: MeteredCall,
}

impl<S, R, F, T, E> Future for TowerFuture<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            let poll = || unwind::catch_poll(|| this.inner.poll(cx));
            match this.relay {
                Some(relay) => relay.poll_inner(poll),
                None => {
                    let progress = poll_inner(poll);
                    Marks::REACHED_SERVICE.set();
                    progress
                }
            }
        })
    }
}

opaque_debug!(Tower<S>, TowerFuture<S, R, F, E>);
