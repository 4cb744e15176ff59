//! Layers that change an outcome with a plain function.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_service::Service;

use crate::{
    Refused,
    call::{Progress, Refusal, RequestFor, done, held, poll_inner},
    telemetry::MeteredCall,
    util::{Then, opaque_debug},
};

/// Declares a layer whose function `F` turns the outcome `Result<T, E>` into a `Result<U, E>`.
///
/// The closure at the end gets the inner outcome, its signal and the function, and gives the layer's
/// own outcome and signal.
macro_rules! mapping_layer {
    (
        $(#[$doc:meta])* $layer:ident, $service:ident, $future:ident $(<$new:ident>)?,
        F: Fn($input:ty) -> $output:ty, gives $value:ty, |$outcome:ident, $signal:ident, $f:ident| $apply:expr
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
                this.call.poll(cx.waker(), |_| {
                    let (($outcome, $f), $signal) = done!(poll_inner(|| this.inner.poll(cx)));
                    let (outcome, signal) = $apply;
                    Progress::Done(outcome, signal)
                })
            }
        }

        opaque_debug!($future<A, F>);
    };
}

mapping_layer! {
    /// Maps the value: `T -> U`.
    MapLayer, Map, MapFuture<U>,
    F: Fn(T) -> U, gives U, |outcome, signal, f| (outcome.map(&*f), signal)
}

mapping_layer! {
    /// Maps the value and may fail: `T -> Result<U, E>`. An outer retry sees that failure.
    TryMapLayer, TryMap, TryMapFuture<U>,
    F: Fn(T) -> Result<U, E>, gives U, |outcome, signal, f| match outcome.map(&*f) {
        Ok(Ok(value)) => (Ok(value), signal),
        Ok(Err(new_error)) => {
            held::free();
            (Err(new_error), signal.after_value_became_error())
        }
        Err(error) => (Err(error), signal),
    }
}

mapping_layer! {
    /// Turns a call's error into a value: `E -> T`. An error from `poll_ready` is not a call's.
    HandleLayer, HandleError, HandleErrorFuture,
    F: Fn(E) -> T, gives T, |outcome, signal, f| match outcome {
        Ok(value) => (Ok(value), signal),
        Err(error) => (Ok(f(error)), signal.after_error_became_value()),
    }
}

mapping_layer! {
    /// Gives a call that a layer inside refused your own error, in place of its fault:
    /// `Refused -> E`. The layers outside still know it for a refusal.
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskwright::{Executor, Fault, Refused, layer::RateLimitLayer};
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// enum ApiError {
    ///     #[error("come back in {0:?}")]
    ///     Busy(Option<Duration>),
    ///     #[error(transparent)]
    ///     Fault(#[from] Fault),
    /// }
    ///
    /// let executor = Executor::tokio()
    ///     .with_rate_limit(RateLimitLayer::new(10, Duration::from_secs(1)).queue_limit(0))
    ///     .with_map_refusal(|refused: Refused| ApiError::Busy(refused.retry_after()));
    /// ```
    ///
    /// An executor that is shut down refuses a call before any of its own layers sees it.
    MapRefusalLayer, MapRefusal, MapRefusalFuture,
    F: Fn(Refused) -> E, gives T, |outcome, signal, f| {
        let own_error = |error| signal.refusal().and_then(Refusal::to_refused).map_or(error, &*f);
        (outcome.map_err(own_error), signal)
    }
}
