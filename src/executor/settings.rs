//! What an executor has besides its services, and how it starts a call.

use std::sync::Arc;

use super::{CallFuture, call::Submitted, layers::Layers};
use crate::{
    Fault, FromFault, Handle, Options,
    call::{
        self, CallOptions, InFlight, Lifecycle, Mistakes,
        cancel::{self, CancelRequest},
    },
    deadline,
    handle::{Start, Work},
    util::runtime,
};

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) layers: Layers,
    /// Each stack has its own, also where stacks share a base.
    pub(super) mistakes: Arc<Mistakes>,
    pub(super) runtime: Option<tokio::runtime::Handle>,
    pub(super) starts_inline: bool,
    pub(super) cancels_on_shutdown: bool,
}

impl Settings {
    /// Prepares the options that a caller has given to `task()`.
    #[inline(always)]
    pub(super) fn call_options(&self, options: Options) -> CallOptions {
        options.with_cost_check(&self.mistakes).into_call_options()
    }

    /// Begins the checks for mistakes anew, for a stack that has got another layer.
    pub(super) fn for_new_stack(self) -> Self {
        Self { mistakes: Arc::new(Mistakes::of(Some(Arc::clone(self.lifecycle.name())))), ..self }
    }

    /// Makes the `call` unless shutdown has begun.
    #[inline]
    pub(super) fn run<F>(&self, options: CallOptions, call: impl FnOnce() -> F) -> CallFuture<F> {
        CallFuture::new(self.lifecycle.admit(), self.runtime.as_ref(), Some(options), call)
    }

    /// As `run`, for an executor that is a service in a larger stack.
    #[inline]
    pub(super) fn run_in_stack<F>(&self, call: impl FnOnce() -> F) -> CallFuture<F> {
        CallFuture::new(self.lifecycle.admit(), self.runtime.as_ref(), None, call)
    }

    /// Makes the `call`, if it was admitted with a guard, and gives it a task.
    pub(super) fn submit<F, T, E>(
        &self,
        in_flight: Option<InFlight>,
        options: CallOptions,
        call: impl FnOnce() -> F,
    ) -> Handle<T, E>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: FromFault + Send + 'static,
    {
        if in_flight.is_none() {
            let (cell, handle) = Handle::promised();
            cell.resolve(Err(Fault::Closed.into()));
            return handle;
        }
        let (runtime, _entered) = runtime::enter(self.runtime.as_ref());
        let (work, reply) =
            cancel::with_request(CancelRequest::NotAsked, None, false, || -> Work<T, E> {
                let Some(at) = call::current_deadline() else {
                    return Box::pin(Submitted(CallFuture::new(
                        in_flight,
                        None,
                        Some(options),
                        call,
                    )));
                };
                let call = || deadline::Scope::until(at, call());
                Box::pin(Submitted(CallFuture::new(in_flight, None, Some(options), call)))
            });
        Handle::start(work, Start { runtime, inline: self.starts_inline, reply })
    }
}
