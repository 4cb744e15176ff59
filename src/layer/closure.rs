//! Runs a closure's future under one layer, with no tower service.
//!
//! This is for a stack whose layers depend on the call, such as one with a limit for each host. Only
//! references are passed down, so no part of the stack is cloned for a call.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::gate::{Gate, GateFuture, Pass};
use crate::{FromFault, call::BehindQueue};

/// A service whose request is a closure, which it calls.
#[derive(Clone)]
pub(crate) struct CallClosure;

impl<C: FnOnce() -> F, F: Future<Output = Result<T, E>>, T, E> Service<C> for CallClosure {
    type Response = T;
    type Error = E;
    type Future = F;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, closure: C) -> F {
        closure()
    }
}

/// Calls `inner` once `layer` admits the call, and runs its future under that layer.
#[inline]
pub(crate) fn run_under<G, C, F, T, E>(
    layer: &Arc<G>,
    inner: C,
) -> GateFuture<CallClosure, C, F, E, G::Pass>
where
    G: Gate<Pass: Pass<E>>,
    C: FnOnce() -> F,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    GateFuture::new(layer, &mut BehindQueue::new(CallClosure), inner)
}
