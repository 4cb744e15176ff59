//! One request type for every closure and value type.
//!
//! The stack sees a closure that gives a token. The value goes through a slot beside the closure.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures::future::BoxFuture;

use crate::{
    executor::task::{AsyncTask, Seal},
    util::{Mutex, clone_fields, opaque_debug, polled_after_completion},
};

/// Stands for the value in the layers. Only an attempt that has stored one can make it.
#[derive(Debug)]
pub struct AnyValue(());

/// The request of a stack behind a `DynExecutor`.
pub struct AnyTask<'a, E>(Arc<dyn Attempt<'a, E> + 'a>);

pub(super) type Attempted<'a, E> = BoxFuture<'a, Result<AnyValue, E>>;

trait Attempt<'a, E>: Send + Sync {
    fn attempt(self: Arc<Self>) -> Attempted<'a, E>;
}

trait Slot<T>: Send + Sync {
    fn take(&self) -> Option<T>;
}

struct Shared<F, T> {
    task: F,
    value: Mutex<Option<T>>,
}

impl<'a, F, Fut, T, E> Attempt<'a, E> for Shared<F, T>
where
    F: Fn() -> Fut + Send + Sync + 'a,
    Fut: Future<Output = Result<T, E>> + Send + 'a,
    T: Send + 'a,
{
    fn attempt(self: Arc<Self>) -> Attempted<'a, E> {
        Box::pin(async move {
            let value = (self.task)().await?;
            let _of_an_earlier_attempt = self.value.lock().replace(value);
            Ok(AnyValue(()))
        })
    }
}

impl<F: Send + Sync, T: Send> Slot<T> for Shared<F, T> {
    fn take(&self) -> Option<T> {
        self.value.lock().take()
    }
}

clone_fields!([E] AnyTask<'_, E> { 0 });

impl<'a, E> AsyncTask for AnyTask<'a, E> {
    type Future = Attempted<'a, E>;

    fn start(self, _: Seal) -> Self::Future {
        self.0.attempt()
    }
}

/// A call, and the slot that its value comes through.
pub(super) struct TypedCall<'a, T, E> {
    call: Attempted<'a, E>,
    slot: Arc<dyn Slot<T> + 'a>,
}

impl<'a, T: Send + 'a, E> TypedCall<'a, T, E> {
    /// Gives `task` to the stack through `call`.
    pub(super) fn new<F, Fut>(
        task: F,
        call: impl FnOnce(AnyTask<'a, E>) -> Attempted<'a, E>,
    ) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'a,
        Fut: Future<Output = Result<T, E>> + Send + 'a,
    {
        let shared = Arc::new(Shared { task, value: Mutex::new(None) });
        Self { call: call(AnyTask(Arc::clone(&shared) as _)), slot: shared }
    }
}

impl<T, E> Future for TypedCall<'_, T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let AnyValue(()) = ready!(self.call.as_mut().poll(cx))?;
        Poll::Ready(Ok(self.slot.take().unwrap_or_else(|| polled_after_completion())))
    }
}

opaque_debug!(AnyTask<'a, E>);
