//! The futures that change one outcome.

use std::{
    ops::ControlFlow,
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use super::Resolver;
use crate::{
    Error, Fault, FromFault,
    call::budget,
    util::{Chain, Then, chain, opaque_debug, unwind},
};

/// Declares the future of a method that acts on the outcome of `A`, a promise of `T` or `E`.
macro_rules! combinator {
    (
        $method:ident -> $name:ident<$($param:ident),+>($inner:ty) $(and <$($free:ident),+>)?
        where [$($bounds:tt)*]
        |$this:ident, $cx:ident| -> $output:ty $poll:block
    ) => {
        #[doc = concat!("The future of [`Promise::", stringify!($method), "`](super::Promise::", stringify!($method), ").")]
        #[pin_project]
        #[must_use = "futures do nothing unless polled"]
        pub struct $name<$($param),+> {
            #[pin]
            pub(super) inner: $inner,
        }

        impl<$($param,)+ $($($free),+)?> Future for $name<$($param),+>
        where
            $($bounds)*
        {
            type Output = $output;

            fn poll(self: Pin<&mut Self>, $cx: &mut Context<'_>) -> Poll<Self::Output> {
                let $this = self.project().inner;
                budget::poll($cx.waker(), || $poll)
            }
        }

        opaque_debug!($name<$($param),+>);
    };
}

combinator! {
    map -> Map<A, F>(Then<A, F>) and <T, E, U>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(T) -> U]
    |inner, cx| -> Result<U, E> { inner.poll(cx).map(|(outcome, f)| outcome.map(f)) }
}

combinator! {
    handle -> HandleError<A, F>(Then<A, F>) and <T, E>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(E) -> T]
    |inner, cx| -> Result<T, E> { inner.poll(cx).map(|(outcome, f)| Ok(outcome.unwrap_or_else(f))) }
}

combinator! {
    flat_map -> FlatMap<A, F, B>(Chain<A, F, B>) and <T, E, U>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(T) -> B, B: Future<Output = Result<U, E>>]
    |inner, cx| -> Result<U, E> { inner.poll(cx, chain::on_value) }
}

combinator! {
    rescue -> Rescue<A, F, B>(Chain<A, F, B>) and <T, E, E2>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(E) -> B, B: Future<Output = Result<T, E2>>]
    |inner, cx| -> Result<T, E2> { inner.poll(cx, chain::on_error) }
}

combinator! {
    transform -> Transform<A, F, B>(Chain<A, F, B>)
    where [A: Future, F: FnOnce(A::Output) -> B, B: Future]
    |inner, cx| -> B::Output { inner.poll(cx, |outcome, f| ControlFlow::Continue(f(outcome))) }
}

combinator! {
    filter -> Filter<A, P>(Then<A, P>) and <T, E>
    where [A: Future<Output = Result<T, E>>, P: FnOnce(&T) -> bool, E: FromFault]
    |inner, cx| -> Result<T, E> {
        let (outcome, passes) = ready!(inner.poll(cx));
        let value = outcome?;
        Poll::Ready(if passes(&value) { Ok(value) } else { Err(Fault::Filtered.into()) })
    }
}

combinator! {
    unit -> Unit<A>(Then<A, ()>) and <T, E>
    where [A: Future<Output = Result<T, E>>]
    |inner, cx| -> Result<(), E> { inner.poll(cx).map(|(outcome, ())| outcome.map(drop)) }
}

combinator! {
    lift -> Lift<A>(Then<A, ()>) and <T, E>
    where [A: Future<Output = Result<T, E>>]
    |inner, cx| -> Result<T, Error<E>> {
        inner.poll(cx).map(|(outcome, ())| outcome.map_err(Error::Task))
    }
}

combinator! {
    catch_panic -> CatchPanic<A>(Then<A, ()>) and <T, E>
    where [A: Future<Output = Result<T, E>>, E: FromFault]
    |inner, cx| -> Result<T, E> {
        let mut inner = inner;
        let outcome = ready!(unwind::catch_poll(|| inner.as_mut().poll(cx).map(|done| done.0)));
        unwind::contain("drop", || inner.set(Then::Done));
        Poll::Ready(outcome)
    }
}

combinator! {
    on_success -> OnSuccess<A, F>(Then<A, F>) and <T, E>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(&T)]
    |inner, cx| -> Result<T, E> {
        let (outcome, f) = ready!(inner.poll(cx));
        unwind::contain("on_success", || outcome.as_ref().ok().map(f));
        Poll::Ready(outcome)
    }
}

combinator! {
    on_failure -> OnFailure<A, F>(Then<A, F>) and <T, E>
    where [A: Future<Output = Result<T, E>>, F: FnOnce(&E)]
    |inner, cx| -> Result<T, E> {
        let (outcome, f) = ready!(inner.poll(cx));
        unwind::contain("on_failure", || outcome.as_ref().err().map(f));
        Poll::Ready(outcome)
    }
}

combinator! {
    respond -> Respond<A, F>(Then<A, F>)
    where [A: Future, F: FnOnce(&A::Output)]
    |inner, cx| -> A::Output {
        let (outcome, f) = ready!(inner.poll(cx));
        unwind::contain("respond", || f(&outcome));
        Poll::Ready(outcome)
    }
}

combinator! {
    proxy_to -> ProxyTo<A, T, E>(Then<A, Resolver<T, E>>)
    where [A: Future<Output = Result<T, E>>, T: Clone, E: Clone]
    |inner, cx| -> Result<T, E> {
        let (outcome, resolver) = ready!(inner.poll(cx));
        // If the resolver has its outcome already, this one still reaches the caller.
        let _ = resolver.set(outcome.clone());
        Poll::Ready(outcome)
    }
}

/// The future of [`Promise::ensure`](super::Promise::ensure).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Ensure<A, F: FnOnce()>(#[pin] Then<A, RunOnDrop<F>>);

/// Calls its function when it is dropped. `Ensure` drops it both on completion and on cancellation.
struct RunOnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for RunOnDrop<F> {
    fn drop(&mut self) {
        if let Some(f) = self.0.take() {
            unwind::contain("ensure", f);
        }
    }
}

impl<A, F: FnOnce()> Ensure<A, F> {
    pub(super) fn new(future: A, f: F) -> Self {
        Self(Then::Waiting(future, RunOnDrop(Some(f))))
    }
}

impl<A: Future, F: FnOnce()> Future for Ensure<A, F> {
    type Output = A::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<A::Output> {
        budget::poll(cx.waker(), || self.project().0.poll(cx).map(|(outcome, _runs_now)| outcome))
    }
}

impl<A, F: FnOnce()> std::fmt::Debug for Ensure<A, F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ensure").finish_non_exhaustive()
    }
}
