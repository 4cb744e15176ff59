//! Layers that change an outcome with a plain function.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use crate::{
    call::RequestFor,
    telemetry::MeteredCall,
    util::{Then, opaque_debug},
};

/// Declares a layer whose function `F` turns the outcome `Result<T, E>` into a `Result<U, E>`.
macro_rules! mapping_layer {
    (
        $(#[$doc:meta])* $layer:ident, $service:ident, $future:ident $(<$new:ident>)?,
        F: Fn($input:ty) -> $output:ty, gives $value:ty, |$outcome:ident, $f:ident| $apply:expr
    ) => {
        function_layer!($(#[$doc])* $layer, $service, Map);

        impl<S, F, R, T, E $(, $new)?> Service<R> for $service<S, F>
        where
            S: Service<R>,
            R: RequestFor<S, Response = T, Error = E>,
            F: Fn($input) -> $output,
        {
            type Response = $value;
            type Error = E;
            type Future = $future<R::Future, F>;

            forward_readiness!();

            fn call(&mut self, request: R) -> Self::Future {
                let call = self.layer.meter.call();
                let f = Arc::clone(&self.layer.f);
                $future { inner: Then::Waiting(request.send_to(&mut self.inner), f), call }
            }
        }

        #[doc = concat!("The future of [`", stringify!($service), "`].")]
        #[pin_project]
        #[must_use = "futures do nothing unless polled"]
        pub struct $future<A, F> {
            #[pin]
            inner: Then<A, Arc<F>>,
            call: MeteredCall,
        }

        impl<A, F, T, E $(, $new)?> Future for $future<A, F>
        where
            A: Future<Output = Result<T, E>>,
            F: Fn($input) -> $output,
        {
            type Output = Result<$value, E>;

            fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
                let this = self.project();
                this.call.watch(cx.waker(), |_| this.inner.poll(cx).map(|($outcome, $f)| $apply))
            }
        }

        opaque_debug!($future<A, F>);
    };
}

mapping_layer! {
    /// Maps the value: `T -> U`.
    MapLayer, Map, MapFuture<U>,
    F: Fn(T) -> U, gives U, |outcome, f| outcome.map(&*f)
}

mapping_layer! {
    /// Maps the value and may fail: `T -> Result<U, E>`. An outer retry sees that failure.
    TryMapLayer, TryMap, TryMapFuture<U>,
    F: Fn(T) -> Result<U, E>, gives U, |outcome, f| outcome.and_then(&*f)
}

mapping_layer! {
    /// Turns a call's error into a value: `E -> T`. An error from `poll_ready` is not a call's.
    HandleLayer, HandleError, HandleErrorFuture,
    F: Fn(E) -> T, gives T, |outcome, f| Ok(outcome.unwrap_or_else(&*f))
}
