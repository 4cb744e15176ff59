//! One outcome out of a list of promises.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_buffered::FuturesUnorderedBounded;

use super::list::poll_next;
use crate::{
    Fault, FromFault,
    call::{FairPolling, SetMember, budget},
    util::{opaque_debug, polled_after_completion},
};

/// Returns the first value to arrive that passes `predicate`, and drops the other promises. If none
/// passes, it returns the outcome that arrives last.
///
/// ```
/// # use taskwright::{Fault, Promise, promise::{self, cancelled, value}};
/// let positive = promise::any([cancelled::<_, Fault>(), value(0), value(5)], |n| *n > 0);
/// assert_eq!(positive.blocking_get(), Ok(5));
/// ```
///
/// # Errors
///
/// `Empty` for no promises.
#[doc(alias = "f_or")]
pub fn any<A, P, T, E>(promises: impl IntoIterator<Item = A>, predicate: P) -> Any<A, P>
where
    A: Future<Output = Result<T, E>>,
    P: FnMut(&T) -> bool,
    E: FromFault,
{
    Any(Race::new(promises, predicate))
}

/// Returns the first outcome to arrive that is an error or a value that fails `predicate`, and
/// drops the other promises. If every value passes, it returns the one that arrives last.
///
/// ```
/// # use taskwright::{Fault, Promise, promise::{self, value}};
/// let healthy = promise::all([value::<_, Fault>(200), value(503), value(200)], |s| *s == 200);
/// assert_eq!(healthy.blocking_get(), Ok(503));
/// ```
///
/// # Errors
///
/// `Empty` for no promises.
#[doc(alias = "f_and")]
pub fn all<A, P, T, E>(promises: impl IntoIterator<Item = A>, predicate: P) -> All<A, P>
where
    A: Future<Output = Result<T, E>>,
    P: FnMut(&T) -> bool,
    E: FromFault,
{
    All(Race::new(promises, predicate))
}

/// The future behind both `any` and `all`. `running` is `None` once it has ended.
struct Race<A, P> {
    running: Option<FuturesUnorderedBounded<SetMember<A>>>,
    predicate: P,
}

impl<A, P> Unpin for Race<A, P> {}

impl<A, P, T, E> Race<A, P>
where
    A: Future<Output = Result<T, E>>,
    P: FnMut(&T) -> bool,
    E: FromFault,
{
    fn new(promises: impl IntoIterator<Item = A>, predicate: P) -> Self {
        let running = Some(promises.into_iter().map(SetMember::new).collect());
        Self { running, predicate }
    }

    /// Returns the first outcome that decides the race, or else the last one.
    ///
    /// An outcome passes if it is a value that the predicate accepts. If `decisive` is true, an
    /// outcome that passes decides the race. If it is false, one that does not pass does.
    fn poll(&mut self, cx: &mut Context<'_>, decisive: bool) -> Poll<Result<T, E>> {
        let Some(running) = &mut self.running else { polled_after_completion() };
        let outcome = loop {
            let Some(outcome) = ready!(poll_next(running, cx)) else {
                // The last outcome always ends the loop, so the list was empty from the start.
                break Err(Fault::Empty.into());
            };
            if outcome.as_ref().is_ok_and(&mut self.predicate) == decisive || running.is_empty() {
                break outcome;
            }
        };
        self.running = None;
        Poll::Ready(outcome)
    }
}

macro_rules! race_future {
    ($(#[$doc:meta])* $name:ident ends when passing is $decisive:literal) => {
        $(#[$doc])*
        #[must_use = "futures do nothing unless polled"]
        pub struct $name<A, P>(Race<A, P>);

        impl<A, P, T, E> Future for $name<A, P>
        where
            A: Future<Output = Result<T, E>>,
            P: FnMut(&T) -> bool,
            E: FromFault,
        {
            type Output = Result<T, E>;

            fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
                self.0.poll(cx, $decisive)
            }
        }
    };
}

race_future! {
    /// The future of [`any`].
    Any ends when passing is true
}

race_future! {
    /// The future of [`all`].
    All ends when passing is false
}

/// The future of [`Promise::select`](super::Promise::select).
#[must_use = "futures do nothing unless polled"]
pub struct Select<A> {
    promises: Vec<A>,
    fair_polling: FairPolling,
}

impl<A> Select<A> {
    pub(super) fn new(promises: impl IntoIterator<Item = A>) -> Self {
        Self { promises: promises.into_iter().collect(), fair_polling: FairPolling::default() }
    }
}

impl<A, T, E> Future for Select<A>
where
    A: Future<Output = Result<T, E>> + Unpin,
    E: FromFault,
{
    type Output = Result<(Result<T, E>, Vec<A>), E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let Self { promises, fair_polling } = &mut *self;
            if promises.is_empty() {
                return Poll::Ready(Err(Fault::Empty.into()));
            }
            let mut fair_poll = fair_polling.round();
            for (index, promise) in promises.iter_mut().enumerate() {
                if let Poll::Ready(outcome) =
                    fair_poll.poll(cx.waker(), || Pin::new(promise).poll(cx))
                {
                    promises.remove(index);
                    return Poll::Ready(Ok((outcome, std::mem::take(promises))));
                }
            }
            Poll::Pending
        })
    }
}

opaque_debug!(Any<A, P>, All<A, P>, Select<A>);
