//! Layers that continue an outcome with a future.

use std::{
    convert::identity,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use super::continuation::Continuation;
use crate::{
    call::{RequestFor, UserFuture},
    telemetry::MeteredCall,
    util::{chain, opaque_debug},
};

function_layer! {
    /// Continues the value with a future: `T -> Future<Output = Result<U, E>>`.
    FlatMapLayer, FlatMap, FlatMap
}

impl<S, F, R, B, U> Service<R> for FlatMap<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(R::Response) -> B,
    B: Future<Output = Result<U, R::Error>>,
{
    type Response = U;
    type Error = R::Error;
    type Future = FlatMapFuture<R::Future, F, B>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let inner = Continuation::new(request.send_to(&mut self.inner), Arc::clone(&self.layer.f));
        FlatMapFuture { inner, call }
    }
}

/// The future of [`FlatMap`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct FlatMapFuture<A, F, B> {
    #[pin]
    inner: Continuation<A, Arc<F>, UserFuture<B>>,
    call: MeteredCall,
}

impl<A, F, B, T, U, E> Future for FlatMapFuture<A, F, B>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(T) -> B,
    B: Future<Output = Result<U, E>>,
{
    type Output = Result<U, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            let pick_value = |outcome| chain::on_value(outcome, identity);
            this.inner.poll(cx, pick_value, |f, value| UserFuture(f(value)))
        })
    }
}

function_layer! {
    /// Continues a call's error with a future: `E -> Future<Output = Result<T, E>>`. An error from
    /// `poll_ready` is not a call's.
    RescueLayer, Rescue, FlatMap
}

impl<S, F, R, B> Service<R> for Rescue<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(R::Error) -> B,
    B: Future<Output = Result<R::Response, R::Error>>,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = RescueFuture<R::Future, F, B>;

    forward_readiness!();

    fn call(&mut self, request: R) -> Self::Future {
        let call = self.layer.meter.call();
        let inner = Continuation::new(request.send_to(&mut self.inner), Arc::clone(&self.layer.f));
        RescueFuture { inner, call }
    }
}

/// The future of [`Rescue`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct RescueFuture<A, F, B> {
    #[pin]
    inner: Continuation<A, Arc<F>, UserFuture<B>>,
    call: MeteredCall,
}

impl<A, F, B, T, E> Future for RescueFuture<A, F, B>
where
    A: Future<Output = Result<T, E>>,
    F: Fn(E) -> B,
    B: Future<Output = Result<T, E>>,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.call.poll(cx.waker(), |_| {
            let pick_error = |outcome| chain::on_error(outcome, identity);
            this.inner.poll(cx, pick_error, |f, error| UserFuture(f(error)))
        })
    }
}

opaque_debug!(FlatMapFuture<A, F, B>, RescueFuture<A, F, B>);
