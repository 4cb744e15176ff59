//! Executors whose request is the argument of one function.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use crate::util::{clone_fields, opaque_debug};

/// The request that [`Bind`] sends inward: its function and one argument.
pub struct BoundCall<F, A> {
    pub(super) f: Arc<F>,
    pub(super) argument: A,
}

impl<F, A> BoundCall<F, A> {
    pub(super) fn call<O>(self) -> O
    where
        F: Fn(A) -> O,
    {
        (self.f)(self.argument)
    }
}

clone_fields!([F, A: Clone] BoundCall<F, A> { f, argument });

/// The request that [`FlatBind`] sends inward: its function and one argument.
pub struct FlatCall<F, A>(pub(super) BoundCall<F, A>);

clone_fields!([F, A: Clone] FlatCall<F, A> { 0 });

macro_rules! binding_service {
    ($(#[$doc:meta])* $service:ident, $request:ident, $wrap:path) => {
        $(#[$doc])*
        pub struct $service<S, F> {
            pub(super) inner: S,
            pub(super) f: Arc<F>,
        }

        clone_fields!([S: Clone, F] $service<S, F> { inner, f });

        impl<S: Service<$request<F, A>>, F, A> Service<A> for $service<S, F> {
            type Response = S::Response;
            type Error = S::Error;
            type Future = S::Future;

            fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
                self.inner.poll_ready(cx)
            }

            #[inline]
            fn call(&mut self, argument: A) -> S::Future {
                self.inner.call($wrap(BoundCall { f: Arc::clone(&self.f), argument }))
            }
        }

        opaque_debug!($service<S, F>, $request<F, A>);
    };
}

binding_service! {
    /// The service of [`Executor::bind`](super::Executor::bind).
    Bind, BoundCall, std::convert::identity
}

binding_service! {
    /// The service of [`Executor::flat_bind`](super::Executor::flat_bind).
    FlatBind, FlatCall, FlatCall
}
