//! Layers that change an outcome with a plain function.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use crate::{
    call::request::RequestFor,
    telemetry::Call,
    util::{chain::Then, opaque::opaque_debug},
};

function_layer! {
    /// Maps the value: `T -> U`.
    MapLayer, Map, Map
}

impl<S, F, R, U> Service<R> for Map<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(R::Response) -> U,
{
    type Response = U;
    type Error = R::Error;
    type Future = MapFuture<R::Future, F>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let inner = Then::Waiting(request.send_to(&mut self.inner), Arc::clone(&self.layer.f));
        MapFuture { inner, call }
    }
}

/// The future of [`Map`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct MapFuture<A, F> {
    #[pin]
    inner: Then<A, Arc<F>>,
    call: Call,
}

impl<A, F, T, U, E> Future for MapFuture<A, F>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(T) -> U,
{
    type Output = Result<U, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.watch(cx.waker(), |_| this.inner.poll(cx).map(|(outcome, f)| outcome.map(&*f)))
    }
}

function_layer! {
    /// Maps the value and may fail: `T -> Result<U, E>`. An outer retry sees that failure.
    TryMapLayer, TryMap, Map
}

impl<S, F, R, U> Service<R> for TryMap<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(R::Response) -> Result<U, R::Error>,
{
    type Response = U;
    type Error = R::Error;
    type Future = TryMapFuture<R::Future, F>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let inner = Then::Waiting(request.send_to(&mut self.inner), Arc::clone(&self.layer.f));
        TryMapFuture { inner, call }
    }
}

/// The future of [`TryMap`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct TryMapFuture<A, F> {
    #[pin]
    inner: Then<A, Arc<F>>,
    call: Call,
}

impl<A, F, T, U, E> Future for TryMapFuture<A, F>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(T) -> Result<U, E>,
{
    type Output = Result<U, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call
            .watch(cx.waker(), |_| this.inner.poll(cx).map(|(outcome, f)| outcome.and_then(&*f)))
    }
}

function_layer! {
    /// Turns a call's error into a value: `E -> T`. An error from `poll_ready` is not a call's.
    HandleLayer, HandleError, Map
}

impl<S, F, R> Service<R> for HandleError<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(R::Error) -> R::Response,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = HandleErrorFuture<R::Future, F>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let inner = Then::Waiting(request.send_to(&mut self.inner), Arc::clone(&self.layer.f));
        HandleErrorFuture { inner, call }
    }
}

/// The future of [`HandleError`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct HandleErrorFuture<A, F> {
    #[pin]
    inner: Then<A, Arc<F>>,
    call: Call,
}

impl<A, F, T, E> Future for HandleErrorFuture<A, F>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(E) -> T,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.watch(cx.waker(), |_| {
            this.inner.poll(cx).map(|(outcome, f)| Ok(outcome.unwrap_or_else(&*f)))
        })
    }
}

opaque_debug!(MapFuture<A, F>, TryMapFuture<A, F>, HandleErrorFuture<A, F>);
