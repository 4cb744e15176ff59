//! A promise that is resolved by hand.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use crate::{
    Error, Fault, Handle,
    call::budget,
    handle::Cell,
    util::{Then, clone_fields, opaque_debug},
};

/// A promise that is written once, through any clone of the resolver.
///
/// If every resolver is dropped first, the handle yields `Abandoned`. Dropping or aborting the
/// handle resolves it as cancelled.
///
/// ```
/// # use taskwright::{Fault, Promise, promise};
/// let (resolver, handle) = promise::channel::<u32, Fault>();
/// assert!(resolver.set_value(1).is_ok());
/// assert!(resolver.set_value(2).is_err());
/// assert_eq!(handle.blocking_get(), Ok(1));
/// ```
#[doc(alias("Promise", "future", "oneshot"))]
pub fn channel<T, E>() -> (Resolver<T, E>, Handle<T, E>) {
    let (cell, handle) = Handle::promised();
    (Resolver(Arc::new(AbandonOnDrop(cell))), handle)
}

/// The writing end of a [`channel`].
pub struct Resolver<T, E>(Arc<AbandonOnDrop<T, E>>);

/// Resolves the promise as `Abandoned` when the last resolver is dropped, unless it has an outcome.
struct AbandonOnDrop<T, E>(Arc<Cell<T, E>>);

impl<T, E> Drop for AbandonOnDrop<T, E> {
    fn drop(&mut self) {
        self.0.resolve(Err(Fault::Abandoned.into()));
    }
}

/// The promise had its outcome already, or its handle is gone.
#[doc(alias = "AlreadyResolvedError")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the promise is already resolved")]
pub struct AlreadyResolved;

impl<T, E> Resolver<T, E> {
    /// Resolves the promise with `value`, unless it is resolved already.
    ///
    /// # Errors
    ///
    /// [`AlreadyResolved`] if the promise has an outcome or its handle is gone.
    #[doc(alias = "setvalue")]
    pub fn set_value(&self, value: T) -> Result<(), AlreadyResolved> {
        self.set(Ok(value))
    }

    /// Resolves the promise with `error`, unless it is resolved already.
    ///
    /// # Errors
    ///
    /// [`AlreadyResolved`] if the promise has an outcome or its handle is gone.
    #[doc(alias = "setexception")]
    pub fn set_error(&self, error: E) -> Result<(), AlreadyResolved> {
        self.set(Err(error))
    }

    /// Awaits `future`, and resolves the promise with its outcome unless it is resolved by then.
    ///
    /// ```
    /// # use taskwright::{Fault, promise::{self, AlreadyResolved, value}};
    /// # #[tokio::main] async fn main() {
    /// let (resolver, handle) = promise::channel::<u32, Fault>();
    /// assert_eq!(resolver.update(value(1)).await, Ok(()));
    /// assert_eq!(resolver.update(value(2)).await, Err(AlreadyResolved));
    /// assert!(!resolver.update_if_empty(value(3)).await);
    /// assert_eq!(handle.await, Ok(1));
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// [`AlreadyResolved`] if the promise has an outcome by then, or its handle is gone.
    ///
    /// # Cancel safety
    ///
    /// Dropping the returned future drops `future`, and sets no outcome.
    pub fn update<A: Future<Output = Result<T, E>>>(&self, future: A) -> Update<A, T, E> {
        Update(Then::Waiting(future, self.clone()))
    }

    /// As [`update`](Self::update), but returns whether this call resolved the promise.
    #[doc(alias = "updateifempty")]
    pub fn update_if_empty<A>(&self, future: A) -> UpdateIfEmpty<A, T, E>
    where
        A: Future<Output = Result<T, E>>,
    {
        UpdateIfEmpty(self.update(future))
    }

    pub(super) fn set(&self, outcome: Result<T, E>) -> Result<(), AlreadyResolved> {
        let won = self.0.0.resolve(outcome.map_err(Error::Task));
        won.then_some(()).ok_or(AlreadyResolved)
    }
}

clone_fields!([T, E] Resolver<T, E> { 0 });

/// The future of [`Resolver::update`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Update<A, T, E>(#[pin] Then<A, Resolver<T, E>>);

impl<A: Future<Output = Result<T, E>>, T, E> Future for Update<A, T, E> {
    type Output = Result<(), AlreadyResolved>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let (outcome, resolver) = ready!(self.project().0.poll(cx));
            Poll::Ready(resolver.set(outcome))
        })
    }
}

/// The future of [`Resolver::update_if_empty`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct UpdateIfEmpty<A, T, E>(#[pin] Update<A, T, E>);

impl<A: Future<Output = Result<T, E>>, T, E> Future for UpdateIfEmpty<A, T, E> {
    type Output = bool;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<bool> {
        self.project().0.poll(cx).map(|set| set.is_ok())
    }
}

opaque_debug!(Resolver<T, E>, Update<A, T, E>, UpdateIfEmpty<A, T, E>);
