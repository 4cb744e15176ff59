//! Runs each request as a job.

use std::{
    panic::Location,
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{Job, Scheduler, Spawn};
use crate::{
    BoxError, Fault, FromFault,
    call::{Dispatch, RequestFor},
    util::{Chain, chain, opaque_debug},
};

impl Scheduler {
    /// A tower layer that runs each request as a job, so that a client's disconnect cannot stop a
    /// handler halfway.
    ///
    /// A call waits while the queue is full, and fails as `Closed` after close. A failure that the
    /// caller is no longer there to receive goes to the exception handler. For axum, give it an
    /// `http::ServerLayer` of its own, inside the one with your limits: neither a
    /// [verdict](crate::Verdict) nor a held slot comes back from a job.
    #[doc(alias = "atomic")]
    #[track_caller]
    pub fn atomic_layer(&self) -> AtomicLayer {
        AtomicLayer { scheduler: self.clone(), location: Location::caller() }
    }
}

/// The layer of [`Scheduler::atomic_layer`].
#[derive(Clone, Debug)]
pub struct AtomicLayer {
    scheduler: Scheduler,
    location: &'static Location<'static>,
}

impl<S> Layer<S> for AtomicLayer {
    type Service = Atomic<S>;

    fn layer(&self, inner: S) -> Atomic<S> {
        let layer = self.clone();
        Atomic { inner, layer }
    }
}

/// The service of [`AtomicLayer`].
#[derive(Clone)]
pub struct Atomic<S> {
    inner: S,
    layer: AtomicLayer,
}

impl<S, R> Service<R> for Atomic<S>
where
    S: Service<R> + Clone + Send + 'static,
    R: RequestFor<S> + Send + 'static,
    R::Future: Send + 'static,
    R::Response: Send + 'static,
    R::Error: FromFault + Into<BoxError> + Send + 'static,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = AtomicFuture<R::Response, R::Error>;

    /// Always ready. The job awaits the inner service's readiness.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), R::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let job = self.layer.scheduler.job().located(self.layer.location);
        let spawn = job.spawn(Dispatch::lazy(self.inner.clone(), request));
        AtomicFuture(Chain::new(spawn, ()))
    }
}

/// The future of [`Atomic`]. Once the job is accepted, dropping this leaves it running.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct AtomicFuture<T, E>(#[pin] Chain<Spawn<T, E>, (), Job<T, E>>);

impl<T, E: FromFault> Future for AtomicFuture<T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll(cx, |spawned, ()| {
            chain::on_value(spawned.map_err(Fault::into), std::convert::identity)
        })
    }
}

opaque_debug!(Atomic<S>, AtomicFuture<T, E>);
