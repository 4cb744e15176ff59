//! The combinators that wait for every promise of a list.
//!
//! The promises are in a set that polls only those that were woken, so they end in any order. Each
//! carries its index, and its output is stored at that index to restore the input order. When a
//! combinator ends early, it drops the set, and with it the unfinished promises.

use std::{
    iter::Fuse,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{Stream, StreamExt, stream::FuturesUnordered};
use futures_buffered::FuturesUnorderedBounded;
use pin_project::pin_project;

use crate::{
    call::{SetMember, budget},
    util::{opaque_debug, polled_after_completion},
};

/// A future that returns its index in the input together with its output.
#[pin_project]
struct Indexed<A>(usize, #[pin] SetMember<A>);

impl<A: Future> Future for Indexed<A> {
    type Output = (usize, A::Output);

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.1.poll(cx).map(|output| (*this.0, output))
    }
}

/// Polls a set for its next output. Each output uses some of tokio's budget, so that a long list
/// that never waits still yields, and lets a deadline fire.
pub(super) fn poll_next<S: Stream + Unpin>(
    set: &mut S,
    cx: &mut Context<'_>,
) -> Poll<Option<S::Item>> {
    budget::poll(cx.waker(), || set.poll_next_unpin(cx))
}

fn unwrap_all<T>(outputs: Vec<Option<T>>) -> Vec<T> {
    outputs.into_iter().map(|output| output.expect("every future has ended")).collect()
}

/// Runs a list of futures, and keeps a `T` for each in input order. It holds `None` once it has
/// ended.
///
/// futures-buffered's own joins name `A::Output` in their fields, which rustc cannot always prove
/// `Send` inside `tokio::spawn`. Here `T` is a parameter.
struct Gather<A, T>(Option<Gathering<A, T>>);

struct Gathering<A, T> {
    running: FuturesUnorderedBounded<Indexed<A>>,
    outputs: Vec<Option<T>>,
}

// The set pins the futures on the heap, and the outputs are never pinned.
impl<A, T> Unpin for Gather<A, T> {}

impl<A: Future, T> Gather<A, T> {
    fn new(futures: impl IntoIterator<Item = A>) -> Self {
        let indexed = futures
            .into_iter()
            .enumerate()
            .map(|(index, future)| Indexed(index, SetMember::new(future)));
        let running: FuturesUnorderedBounded<_> = indexed.collect();
        let outputs = std::iter::repeat_with(|| None).take(running.len()).collect();
        Self(Some(Gathering { running, outputs }))
    }

    /// Stores what `keep` makes of each output. An error from `keep` is returned at once, and the
    /// other futures are dropped.
    fn poll<E>(
        &mut self,
        cx: &mut Context<'_>,
        keep: impl Fn(A::Output) -> Result<T, E>,
    ) -> Poll<Result<Vec<T>, E>> {
        let Some(Gathering { running, outputs }) = &mut self.0 else { polled_after_completion() };
        let outcome = loop {
            match ready!(poll_next(running, cx)) {
                Some((index, output)) => match keep(output) {
                    Ok(kept) => outputs[index] = Some(kept),
                    Err(error) => break Err(error),
                },
                None => break Ok(unwrap_all(std::mem::take(outputs))),
            }
        };
        self.0 = None;
        Poll::Ready(outcome)
    }
}

/// The future of [`Promise::collect`](super::Promise::collect) and [`traverse`].
#[must_use = "futures do nothing unless polled"]
pub struct Collect<A, T>(Gather<A, T>);

impl<A: Future, T> Collect<A, T> {
    pub(super) fn new(promises: impl IntoIterator<Item = A>) -> Self {
        Self(Gather::new(promises))
    }
}

impl<A: Future<Output = Result<T, E>>, T, E> Future for Collect<A, T> {
    type Output = Result<Vec<T>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll(cx, |outcome| outcome)
    }
}

/// The future of [`Promise::join`](super::Promise::join).
#[must_use = "futures do nothing unless polled"]
pub struct Join<A>(Gather<A, ()>);

impl<A: Future> Join<A> {
    pub(super) fn new(promises: impl IntoIterator<Item = A>) -> Self {
        Self(Gather::new(promises))
    }
}

impl<A: Future<Output = Result<T, E>>, T, E> Future for Join<A> {
    type Output = Result<(), E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll(cx, |outcome| outcome.map(drop)).map_ok(drop)
    }
}

/// Awaits every promise concurrently, and gives each outcome in input order. It never fails, so its
/// output is a plain `Vec`.
///
/// ```
/// # use taskwright::promise::{self, error, value};
/// # #[tokio::main] async fn main() {
/// let outcomes = promise::collect_outcomes([value(1), error("no"), value(3)]).await;
/// assert_eq!(outcomes, [Ok(1), Err("no"), Ok(3)]);
/// # }
/// ```
#[doc(alias("all_settled", "join_all"))]
pub fn collect_outcomes<A, T, E>(promises: impl IntoIterator<Item = A>) -> CollectOutcomes<A, T, E>
where
    A: Future<Output = Result<T, E>>,
{
    CollectOutcomes(Gather::new(promises))
}

/// The future of [`collect_outcomes`].
#[must_use = "futures do nothing unless polled"]
pub struct CollectOutcomes<A, T, E>(Gather<A, Result<T, E>>);

impl<A: Future<Output = Result<T, E>>, T, E> Future for CollectOutcomes<A, T, E> {
    type Output = Vec<Result<T, E>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Ok(outcomes) = ready!(self.0.poll(cx, Ok::<_, std::convert::Infallible>));
        Poll::Ready(outcomes)
    }
}

/// Makes a promise of each item now, and [collects](super::Promise::collect) them.
///
/// ```
/// # use taskwright::{Fault, Promise, promise};
/// let doubled = promise::traverse([1, 2, 3], |n| async move { Ok::<_, Fault>(n * 2) });
/// assert_eq!(doubled.blocking_get(), Ok(vec![2, 4, 6]));
/// ```
#[doc(alias = "f_traverse")]
pub fn traverse<I, A, T, E>(items: I, f: impl FnMut(I::Item) -> A) -> Collect<A, T>
where
    I: IntoIterator,
    A: Future<Output = Result<T, E>>,
{
    Collect::new(items.into_iter().map(f))
}

/// As [`traverse`], with at most `limit` promises at a time. An item is taken only when there is
/// room for it, and a slow one does not hold up the others.
///
/// ```
/// # use taskwright::{Fault, Promise, promise};
/// let squares = promise::traverse_limited(1..=4, 2, |n| async move { Ok::<_, Fault>(n * n) });
/// assert_eq!(squares.blocking_get(), Ok(vec![1, 4, 9, 16]));
/// ```
///
/// # Panics
///
/// If `limit` is 0, since no item could ever start.
#[doc(alias("f_traverse", "buffered"))]
#[track_caller]
pub fn traverse_limited<I, F, A, T, E>(
    items: I,
    limit: usize,
    f: F,
) -> TraverseLimited<I::IntoIter, F, A, T>
where
    I: IntoIterator,
    F: FnMut(I::Item) -> A,
    A: Future<Output = Result<T, E>>,
{
    assert!(limit > 0, "traverse_limited needs a limit of at least 1, got 0");
    TraverseLimited(Some(Traversal {
        items: items.into_iter().fuse(),
        f,
        limit,
        running: FuturesUnordered::new(),
        outputs: Vec::new(),
    }))
}

/// The future of [`traverse_limited`].
#[must_use = "futures do nothing unless polled"]
pub struct TraverseLimited<I, F, A, T>(Option<Traversal<I, F, A, T>>);

struct Traversal<I, F, A, T> {
    items: Fuse<I>,
    f: F,
    limit: usize,
    /// The unfinished promises. futures-buffered's growable set is not used here, because it serves
    /// only its newest group while that has outputs, which would starve the older promises.
    running: FuturesUnordered<Indexed<A>>,
    outputs: Vec<Option<T>>,
}

impl<I, F, A, T> Unpin for TraverseLimited<I, F, A, T> {}

impl<I, F, A, T, E> Future for TraverseLimited<I, F, A, T>
where
    I: Iterator,
    F: FnMut(I::Item) -> A,
    A: Future<Output = Result<T, E>>,
{
    type Output = Result<Vec<T>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(Traversal { items, f, limit, running, outputs }) = &mut self.0 else {
            polled_after_completion()
        };
        let outcome = loop {
            // The set is refilled after each output, so it is empty only when the items have run
            // out.
            for item in items.by_ref().take(*limit - running.len()) {
                running.push(Indexed(outputs.len(), SetMember::new(f(item))));
                outputs.push(None);
            }
            match ready!(poll_next(running, cx)) {
                Some((index, Ok(value))) => outputs[index] = Some(value),
                Some((_, Err(error))) => break Err(error),
                None => break Ok(unwrap_all(std::mem::take(outputs))),
            }
        };
        self.0 = None;
        Poll::Ready(outcome)
    }
}

opaque_debug!(Collect<A, T>, Join<A>, CollectOutcomes<A, T, E>, TraverseLimited<I, F, A, T>);
