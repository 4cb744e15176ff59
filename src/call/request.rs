//! `S: Service<R>`, said from the request's side.

use std::task::{Context, Poll};

use tower_service::Service;

/// A request that `S` takes. It holds exactly when `S: Service<Self>` does.
///
/// rustc looks at a stack before it knows the request's type, and then works out each `S::Error`
/// or `S::Response` afresh, so the time doubles with every layer that names one. A bound on the
/// request waits until its type is known. So a layer names these through this trait, and keeps a
/// bare `S: Service<R>`, from which rustc may infer that type.
pub trait RequestFor<S>: Sized {
    type Response;
    type Error;
    type Future: Future<Output = Result<Self::Response, Self::Error>>;

    fn poll_ready(service: &mut S, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>>;

    fn send_to(self, service: &mut S) -> Self::Future;
}

impl<S: Service<R>, R> RequestFor<S> for R {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    #[inline]
    fn poll_ready(service: &mut S, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        service.poll_ready(cx)
    }

    #[inline(always)]
    fn send_to(self, service: &mut S) -> S::Future {
        service.call(self)
    }
}
