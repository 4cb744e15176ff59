//! The boundary between a stack of layers and the service inside it.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    call::{Progress, RequestFor, UserFuture, boundary, poll_layer},
    util::opaque_debug,
};

/// Keeps the calls that a service makes apart from the call that it serves. Put it directly around
/// your own service, in a tower stack or under [`from_service`](crate::Executor::from_service).
///
/// Our layers pass options inward, and refusals and [verdicts](crate::Verdict) outward, through any
/// tower service in between. So they cannot tell a stack that your service calls from one that is
/// inside them. Without this layer, a side call that is refused keeps your service's own failure
/// from a breaker, and [`once`](crate::Options::once) also stops your service's own retries.
///
/// ```
/// use taskwright::{Fault, layer::{BreakerLayer, IsolateLayer}};
///
/// let service = tower::ServiceBuilder::new()
///     .layer(BreakerLayer::new())
///     .layer(IsolateLayer::new())
///     .service_fn(|n: u32| async move { Ok::<_, Fault>(n) });
/// ```
///
/// A [deadline](crate::deadline) still reaches the service. The other bases of an executor, and
/// `http::ServerLayer`, have this boundary built in. This layer has no metrics.
#[derive(Clone, Debug, Default)]
pub struct IsolateLayer(());

impl IsolateLayer {
    /// The layer.
    pub fn new() -> Self {
        Self(())
    }
}

impl<S> Layer<S> for IsolateLayer {
    type Service = Isolate<S>;

    fn layer(&self, inner: S) -> Isolate<S> {
        Isolate { inner }
    }
}

/// The service of [`IsolateLayer`].
#[derive(Clone)]
pub struct Isolate<S> {
    inner: S,
}

impl<S: Service<R>, R: RequestFor<S>> Service<R> for Isolate<S> {
    type Response = R::Response;
    type Error = R::Error;
    type Future = IsolateFuture<R::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let _boundary = boundary!(Base);
        R::poll_ready(&mut self.inner, cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let _boundary = boundary!(Base);
        IsolateFuture(UserFuture(request.send_to(&mut self.inner)))
    }
}

/// The future of [`Isolate`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct IsolateFuture<F>(#[pin] UserFuture<F>);

impl<F: Future> Future for IsolateFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        poll_layer(cx.waker(), || Progress::without_signal(self.project().0.poll(cx)))
    }
}

opaque_debug!(Isolate<S>, IsolateFuture<F>);
