//! Feeds an executor from an iterator, a window at a time.

use std::{
    collections::VecDeque,
    iter::Fuse,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::Stream;
use tower_service::Service;

use super::Executor;
use crate::{FromFault, Handle, call::budget, util::opaque_debug};

/// The stream of [`Executor::submit_each`].
#[must_use = "streams do nothing unless polled"]
pub struct SubmitEach<S, I, T, E> {
    pub(super) executor: Executor<S>,
    pub(super) requests: Fuse<I>,
    /// The most requests that may be submitted and not yet yielded.
    pub(super) window: usize,
    /// The handles of those requests, in input order. Only the oldest is polled, since the others
    /// run by themselves.
    pub(super) outstanding: VecDeque<Handle<T, E>>,
}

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
        budget::poll(cx.waker(), || {
            let this = self.get_mut();
            let room = this.window - this.outstanding.len();
            let requests = this.requests.by_ref().take(room);
            this.outstanding.extend(requests.map(|request| this.executor.submit(request)));
            let Some(oldest) = this.outstanding.front_mut() else {
                return Poll::Ready(None);
            };
            let outcome = ready!(Pin::new(oldest).poll(cx));
            this.outstanding.pop_front();
            Poll::Ready(Some(outcome))
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (least, most) = self.requests.size_hint();
        let outstanding = self.outstanding.len();
        (least.saturating_add(outstanding), most.and_then(|most| most.checked_add(outstanding)))
    }
}

opaque_debug!(SubmitEach<S, I, T, E>);
