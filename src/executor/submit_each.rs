//! Feeds an executor from an iterator, a window at a time.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures::{Stream, StreamExt, stream::Iter};
use tower_service::Service;

use super::submit_stream::SubmitStream;
use crate::{FromFault, util::opaque_debug};

/// The stream of [`Executor::submit_each`](super::Executor::submit_each).
#[must_use = "streams do nothing unless polled"]
pub struct SubmitEach<S, I, T, E>(pub(super) SubmitStream<S, Iter<I>, T, E>);

impl<S, I, T, E> Unpin for SubmitEach<S, I, T, E> {}

impl<S, I, T, E> Stream for SubmitEach<S, I, T, E>
where
    I: Iterator,
    S: Service<I::Item, Response = T, Error = E, Future: Send + 'static> + Clone,
    T: Send + 'static,
    E: FromFault + Send + 'static,
{
    type Item = Result<T, E>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.poll_next_unpin(cx)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

opaque_debug!(SubmitEach<S, I, T, E>);
