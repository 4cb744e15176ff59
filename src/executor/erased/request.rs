//! One request type for every closure and value type.
//!
//! The stack sees a closure that gives a token. The value goes through a slot beside the closure.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use futures::future::BoxFuture;

use crate::{
    Unset, Verdict, call,
    executor::task::{AsyncTask, Seal},
    util::{Mutex, clone_fields, opaque_debug, polled_after_completion},
};

/// The token that the layers see in place of the value. Only an attempt that has stored one can
/// make it.
///
/// If the value was classified as a failure, the token has an `Arc`, by which the call can tell
/// that a layer has dropped it.
#[derive(Debug)]
pub struct AnyValue(Option<Arc<()>>);

/// `Fn(&Result<T, E>) -> Verdict`, or [`Unset`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not take this call's outcome, `&Result<{T}, {E}>`"
)]
pub trait Classifies<T, E>: Send + Sync {
    const IS_SET: bool;

    fn classify(&self, outcome: &Result<T, E>) -> Option<Verdict>;
}

impl<T, E> Classifies<T, E> for Unset {
    const IS_SET: bool = false;

    fn classify(&self, _: &Result<T, E>) -> Option<Verdict> {
        None
    }
}

impl<T, E, F: Fn(&Result<T, E>) -> Verdict + Send + Sync> Classifies<T, E> for F {
    const IS_SET: bool = true;

    fn classify(&self, outcome: &Result<T, E>) -> Option<Verdict> {
        Some(self(outcome))
    }
}

/// The request of a stack behind a `DynExecutor`.
pub struct AnyTask<'a, E>(Arc<dyn Attempt<'a, E> + 'a>);

pub(super) type Attempted<'a, E> = BoxFuture<'a, Result<AnyValue, E>>;

trait Attempt<'a, E>: Send + Sync {
    fn attempt(self: Arc<Self>) -> Attempted<'a, E>;
}

trait Slot<T>: Send + Sync {
    fn take(&self) -> Option<T>;

    /// Drops a failure that a layer has discarded, which may hold a connection.
    fn drop_discarded(&self);
}

/// The user's closure, and the slot for its value. The attempts and the [`TypedCall`] share it.
struct TaskWithSlot<F, C, T> {
    task: F,
    classifier: C,
    /// The latest value, with a weak reference to its token if it was classified as a failure.
    value: Mutex<Option<(T, Option<Weak<()>>)>>,
}

impl<'a, F, C, Fut, T, E> Attempt<'a, E> for TaskWithSlot<F, C, T>
where
    C: Classifies<T, E> + 'a,
    F: Fn() -> Fut + Send + Sync + 'a,
    Fut: Future<Output = Result<T, E>> + Send + 'a,
    T: Send + 'a,
{
    fn attempt(self: Arc<Self>) -> Attempted<'a, E> {
        Box::pin(async move {
            let outcome = (self.task)().await;
            let verdict = self.classifier.classify(&outcome);
            let is_ok = outcome.is_ok();
            let outcome = outcome.map(|value| {
                let token = AnyValue(
                    verdict.filter(|verdict| *verdict != Verdict::Answered).map(|_| Arc::new(())),
                );
                let stored = (value, token.0.as_ref().map(Arc::downgrade));
                // Binding the old value makes its destructor run after the lock is released.
                let _of_an_earlier_attempt = self.value.lock().replace(stored);
                token
            });
            if let Some(verdict) = verdict {
                call::report_task_verdict(verdict, is_ok);
            }
            outcome
        })
    }
}

impl<F: Send + Sync, C: Send + Sync, T: Send> Slot<T> for TaskWithSlot<F, C, T> {
    fn take(&self) -> Option<T> {
        self.value.lock().take().map(|(value, _)| value)
    }

    fn drop_discarded(&self) {
        let is_gone = |token: &Weak<()>| token.strong_count() == 0;
        let _discarded =
            self.value.lock().take_if(|(_, token)| token.as_ref().is_some_and(is_gone));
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
    is_classified: bool,
}

impl<'a, T: Send + 'a, E> TypedCall<'a, T, E> {
    /// Gives `task` to the stack through `call`.
    pub(super) fn new<F, Fut, C: Classifies<T, E> + 'a>(
        task: F,
        classifier: C,
        call: impl FnOnce(AnyTask<'a, E>) -> Attempted<'a, E>,
    ) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'a,
        Fut: Future<Output = Result<T, E>> + Send + 'a,
    {
        let task_with_slot = Arc::new(TaskWithSlot { task, classifier, value: Mutex::new(None) });
        Self {
            call: call(AnyTask(Arc::clone(&task_with_slot) as _)),
            slot: task_with_slot,
            is_classified: C::IS_SET,
        }
    }
}

impl<T, E> Future for TypedCall<'_, T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Poll::Ready(outcome) = self.call.as_mut().poll(cx) else {
            if self.is_classified {
                self.slot.drop_discarded();
            }
            return Poll::Pending;
        };
        outcome?;
        Poll::Ready(Ok(self.slot.take().unwrap_or_else(|| polled_after_completion())))
    }
}

opaque_debug!(AnyTask<'a, E>);
