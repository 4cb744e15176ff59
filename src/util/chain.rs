//! The two state machines under the mapping layers and the promise combinators.

use std::{
    ops::ControlFlow,
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use crate::util::polled_after_completion;

/// A future, and a value to use once on its output.
#[pin_project(project = ThenProj, project_replace = ThenOwned)]
pub(crate) enum Then<A, F> {
    Waiting(#[pin] A, F),
    Done,
}

impl<A: Future, F> Then<A, F> {
    /// Polls the future, and returns its output together with the value. The finished future is
    /// dropped before this returns.
    #[inline]
    pub(crate) fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<(A::Output, F)> {
        let ThenProj::Waiting(future, _) = self.as_mut().project() else {
            polled_after_completion()
        };
        let output = ready!(future.poll(cx));
        match self.project_replace(Self::Done) {
            ThenOwned::Waiting(_, value) => Poll::Ready((output, value)),
            ThenOwned::Done => unreachable!("the future was just polled"),
        }
    }
}

/// A future whose output may lead to a second future.
#[pin_project(project = ChainProj)]
pub(crate) enum Chain<A, F, B> {
    First(#[pin] Then<A, F>),
    Second(#[pin] Then<B, ()>),
}

impl<A, F, B> Chain<A, F, B> {
    pub(crate) fn new(first: A, f: F) -> Self {
        Self::First(Then::Waiting(first, f))
    }
}

impl<A: Future, F, B: Future> Chain<A, F, B> {
    /// `next` either ends the chain early or continues it with the second future.
    #[inline]
    pub(crate) fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        next: impl FnOnce(A::Output, F) -> ControlFlow<B::Output, B>,
    ) -> Poll<B::Output> {
        if let ChainProj::First(first) = self.as_mut().project() {
            let (output, f) = ready!(first.poll(cx));
            match next(output, f) {
                ControlFlow::Break(output) => return Poll::Ready(output),
                ControlFlow::Continue(second) => self.set(Self::Second(Then::Waiting(second, ()))),
            }
        }
        match self.project() {
            ChainProj::Second(second) => second.poll(cx).map(|(output, ())| output),
            ChainProj::First(_) => unreachable!("the first future has ended"),
        }
    }
}

/// The step of `flat_map`: a value continues, an error ends the chain.
#[inline]
pub(crate) fn on_value<T, U, E, B>(
    outcome: Result<T, E>,
    f: impl FnOnce(T) -> B,
) -> ControlFlow<Result<U, E>, B> {
    match outcome {
        Ok(value) => ControlFlow::Continue(f(value)),
        Err(error) => ControlFlow::Break(Err(error)),
    }
}

/// The step of `rescue`: an error continues, a value ends the chain.
#[inline]
pub(crate) fn on_error<T, E, E2, B>(
    outcome: Result<T, E>,
    f: impl FnOnce(E) -> B,
) -> ControlFlow<Result<T, E2>, B> {
    match outcome {
        Ok(value) => ControlFlow::Break(Ok(value)),
        Err(error) => ControlFlow::Continue(f(error)),
    }
}
