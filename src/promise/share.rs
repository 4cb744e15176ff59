//! One promise with many readers.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures::future::{FutureExt, Shared};

/// The future of [`Promise::share`](super::Promise::share).
#[must_use = "futures do nothing unless polled"]
pub struct Share<A: Future>(Shared<A>);

impl<A: Future<Output: Clone>> Share<A> {
    pub(super) fn new(future: A) -> Self {
        Self(future.shared())
    }
}

impl<A: Future> Clone for Share<A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: Future<Output: Clone>> Future for Share<A> {
    type Output = A::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<A::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<A: Future> fmt::Debug for Share<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Share").finish_non_exhaustive()
    }
}
