//! Feeds an executor from a stream, a window at a time.

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{Stream, StreamExt, stream::Fuse};
use pin_project::pin_project;
use tower_service::Service;

use super::Executor;
use crate::{FromFault, Handle, call::budget};

impl<S, L> Executor<S, L> {
    /// As [`submit_each`](Self::submit_each), for a `Stream` of requests.
    ///
    /// It takes a request only while fewer than `window` outcomes are unread. The calls run by
    /// themselves, so they go on and free their slots while the consumer is busy. Under
    /// `buffer_unordered` they would not, and a consumer that needs the same throttle would wait for ever.
    ///
    /// ```
    /// use futures::{TryStreamExt, stream};
    /// use taskwright::{Executor, Fault};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let square = Executor::thread_pool(2).bind(|n: u64| Ok::<_, Fault>(n * n));
    /// let squares: Vec<_> = square.submit_stream(stream::iter(1..=4), 2).try_collect().await?;
    /// assert_eq!(squares, [1, 4, 9, 16]);
    /// # Ok(()) }
    /// ```
    ///
    /// The result is `Unpin` if `requests` is.
    ///
    /// # Panics
    ///
    /// If `window` is 0.
    #[doc(alias("buffered", "buffer_unordered"))]
    #[track_caller]
    pub fn submit_stream<R>(
        &self,
        requests: R,
        window: usize,
    ) -> impl Stream<Item = Result<S::Response, S::Error>> + use<S, L, R>
    where
        R: Stream,
        S: Service<R::Item, Future: Send + 'static> + Clone,
        S::Response: Send + 'static,
        S::Error: FromFault + Send + 'static,
    {
        assert!(window > 0, "submit_stream needs a window of at least 1, got 0");
        SubmitStream::new(self, requests, window)
    }
}

#[pin_project]
pub(super) struct SubmitStream<S, R, T, E> {
    executor: Executor<S>,
    #[pin]
    requests: Fuse<R>,
    /// The most requests that may be submitted and not yet yielded.
    window: usize,
    /// The handles of those requests, in input order. Only the oldest is polled, since the others run
    /// by themselves.
    outstanding: VecDeque<Handle<T, E>>,
}

impl<S: Clone, R: Stream, T, E> SubmitStream<S, R, T, E> {
    pub(super) fn new<L>(executor: &Executor<S, L>, requests: R, window: usize) -> Self {
        Self {
            executor: Executor::new(executor.0.stack.service.clone(), executor.0.settings.clone()),
            requests: requests.fuse(),
            window,
            outstanding: VecDeque::new(),
        }
    }
}

impl<S, R, T, E> Stream for SubmitStream<S, R, T, E>
where
    R: Stream,
    S: Service<R::Item, Response = T, Error = E, Future: Send + 'static> + Clone,
    T: Send + 'static,
    E: FromFault + Send + 'static,
{
    type Item = Result<T, E>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        budget::poll(cx.waker(), || {
            let mut this = self.project();
            while this.outstanding.len() < *this.window
                && let Poll::Ready(Some(request)) = this.requests.as_mut().poll_next(cx)
            {
                this.outstanding.push_back(this.executor.submit(request));
            }
            let Some(oldest) = this.outstanding.front_mut() else {
                return if this.requests.is_done() { Poll::Ready(None) } else { Poll::Pending };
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
