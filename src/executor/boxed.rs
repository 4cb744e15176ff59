//! An executor whose type does not spell out its layers.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use tower_service::Service;

use super::Executor;
use crate::util::{clone_fields, opaque_debug};

/// An executor whose type can be written in a struct field. See [`Executor::boxed`].
pub type BoxExecutor<Request, T, E> = Executor<Boxed<Request, T, E>>;

/// The service of a [`BoxExecutor`].
pub struct Boxed<Request, T, E>(Arc<CallFn<Request, T, E>>);

type CallFn<R, T, E> = dyn Fn(R) -> BoxFuture<'static, Result<T, E>> + Send + Sync;

impl<R, T, E> Boxed<R, T, E> {
    /// `stack` must be always ready, as the stack of every executor is.
    pub(super) fn new<S>(stack: S) -> Self
    where
        S: Service<R, Response = T, Error = E> + Clone + Send + Sync + 'static,
        S::Future: Send + 'static,
    {
        Self(Arc::new(move |request| Box::pin(stack.clone().call(request))))
    }
}

clone_fields!([Request, T, E] Boxed<Request, T, E> { 0 });

impl<Request, T, E> Service<Request> for Boxed<Request, T, E> {
    type Response = T;
    type Error = E;
    type Future = BoxFuture<'static, Result<T, E>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        (self.0)(request)
    }
}

opaque_debug!(Boxed<Request, T, E>);
