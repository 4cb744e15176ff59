//! Makes room for faults beside a foreign error type.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    Error,
    call::{RequestFor, poll_inner},
    telemetry::{Kind, Meter, MeteredCall},
    util::opaque_debug,
};

/// Turns a service's error `E` into [`Error<E>`], which can carry a fault.
///
/// Put it directly around a service whose error type is not yours, such as a tonic service with its
/// `Status`. Outside our layers, [`Error::flatten_with`] gives that type back. Its metrics have
/// the type `map`.
///
/// An `Infallible` cannot say a fault. For HTTP, use `http::ServerLayer` in place of this layer. Else
/// give the service a real error type first, with tower's `map_err`.
#[derive(Clone, Debug)]
pub struct LiftLayer {
    meter: Meter,
}

impl LiftLayer {
    /// The layer.
    pub fn new() -> Self {
        let meter = Meter::new(Kind::Map, None);
        Self { meter }
    }
}

impl Default for LiftLayer {
    fn default() -> Self {
        Self::new()
    }
}

metered_layer!(LiftLayer);

impl<S> Layer<S> for LiftLayer {
    type Service = Lift<S>;

    fn layer(&self, inner: S) -> Lift<S> {
        let meter = self.meter.built();
        Lift { inner, meter }
    }
}

/// The service of [`LiftLayer`].
#[derive(Clone)]
pub struct Lift<S> {
    inner: S,
    meter: Meter,
}

impl<S: Service<R>, R: RequestFor<S>> Service<R> for Lift<S> {
    type Response = R::Response;
    type Error = Error<R::Error>;
    type Future = LiftFuture<R::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        R::poll_ready(&mut self.inner, cx).map_err(Error::Task)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.meter.call();
        let inner = request.send_to(&mut self.inner);
        LiftFuture { inner, call }
    }
}

/// The future of [`Lift`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct LiftFuture<F> {
    #[pin]
    inner: F,
    call: MeteredCall,
}

impl<F, T, E> Future for LiftFuture<F>
where
    F: Future<Output = Result<T, E>>,
{
    type Output = Result<T, Error<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            poll_inner(|| this.inner.poll(cx)).map(|outcome| outcome.map_err(Error::Task))
        })
    }
}

opaque_debug!(Lift<S>, LiftFuture<F>);
