//! Two promises at once.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use crate::{
    call::{FairPoll, FairPolling, budget},
    util::{opaque_debug, polled_after_completion},
};

/// The future of [`Promise::zip`](super::Promise::zip).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Zip<A, B, T, U> {
    #[pin]
    left: Side<A, T>,
    #[pin]
    right: Side<B, U>,
    fair_polling: FairPolling,
}

/// One of the two promises of a `Zip`, and then its value until the other has one too.
#[pin_project(project = SideProj, project_replace = SideOwned)]
enum Side<A, T> {
    Waiting(#[pin] A),
    Value(T),
    Gone,
}

impl<A: Future<Output = Result<T, E>>, T, E> Side<A, T> {
    /// Polls the promise unless it has ended, and returns whether there is a value now.
    fn advance(
        mut self: Pin<&mut Self>,
        fair_poll: &mut FairPoll<'_>,
        cx: &mut Context<'_>,
    ) -> Result<bool, E> {
        match self.as_mut().project() {
            SideProj::Waiting(future) => match fair_poll.poll(cx.waker(), || future.poll(cx))? {
                Poll::Ready(value) => self.set(Self::Value(value)),
                Poll::Pending => return Ok(false),
            },
            SideProj::Value(_) => {}
            SideProj::Gone => polled_after_completion(),
        }
        Ok(true)
    }

    fn take(self: Pin<&mut Self>) -> Option<T> {
        match self.project_replace(Self::Gone) {
            SideOwned::Value(value) => Some(value),
            _ => None,
        }
    }
}

impl<A, B, T, U> Zip<A, B, T, U> {
    pub(super) fn new(left: A, right: B) -> Self {
        Self {
            left: Side::Waiting(left),
            right: Side::Waiting(right),
            fair_polling: FairPolling::default(),
        }
    }
}

impl<A, B, T, U, E> Future for Zip<A, B, T, U>
where
    A: Future<Output = Result<T, E>>,
    B: Future<Output = Result<U, E>>,
{
    type Output = Result<(T, U), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let mut this = self.project();
            let fair_poll = &mut this.fair_polling.round();
            let left = this.left.as_mut().advance(fair_poll, cx);
            let both =
                left.and_then(|left| Ok(this.right.as_mut().advance(fair_poll, cx)? && left));
            if matches!(both, Ok(false)) {
                return Poll::Pending;
            }
            // Both sides are emptied after a failure too, which drops the unfinished one at once.
            let values = Option::zip(this.left.take(), this.right.take());
            Poll::Ready(both.map(|_| values.expect("both sides have a value")))
        })
    }
}

/// The future of [`Promise::or`](super::Promise::or).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Or<A, B>(#[pin] Option<Pair<A, B>>, FairPolling);

#[pin_project]
struct Pair<A, B>(#[pin] A, #[pin] B);

impl<A, B> Or<A, B> {
    pub(super) fn new(first: A, second: B) -> Self {
        Self(Some(Pair(first, second)), FairPolling::default())
    }
}

impl<A: Future, B: Future<Output = A::Output>> Future for Or<A, B> {
    type Output = A::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<A::Output> {
        budget::poll(cx.waker(), || {
            let this = self.project();
            let mut slot = this.0;
            let mut fair_poll = this.1.round();
            let pair = slot.as_mut().as_pin_mut().unwrap_or_else(|| polled_after_completion());
            let pair = pair.project();
            let outcome = match fair_poll.poll(cx.waker(), || pair.0.poll(cx)) {
                Poll::Ready(outcome) => outcome,
                Poll::Pending => ready!(fair_poll.poll(cx.waker(), || pair.1.poll(cx))),
            };
            slot.set(None);
            Poll::Ready(outcome)
        })
    }
}

opaque_debug!(Zip<A, B, T, U>, Or<A, B>);
