//! A call whose result a layer may continue with other work.

use std::{ops::ControlFlow, pin::Pin, task::Context};

use pin_project::pin_project;

use crate::{
    call::{Progress, done, held, poll_inner},
    util::Then,
};

/// The inner call `A`, a value `F` to use once on its result, and the work `B` that may follow.
///
/// What follows replaces the inner result, so that result's signal and held slots end here. They do
/// so at once, and not only if `B` has to wait, or the outcome would depend on that.
#[pin_project(project = ContinuationProj)]
pub(super) enum Continuation<A, F, B> {
    Inner(#[pin] Then<A, F>),
    Following(#[pin] Then<B, ()>),
}

impl<A, F, B> Continuation<A, F, B> {
    pub(super) fn new(inner: A, f: F) -> Self {
        Self::Inner(Then::Waiting(inner, f))
    }
}

impl<A: Future, F, B: Future> Continuation<A, F, B> {
    /// `pick` either ends the call with the inner result, or takes something from that result for
    /// `follow` to go on with.
    #[inline]
    pub(super) fn poll<Picked>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pick: impl FnOnce(A::Output) -> ControlFlow<B::Output, Picked>,
        follow: impl FnOnce(F, Picked) -> B,
    ) -> Progress<B::Output> {
        if let ContinuationProj::Inner(inner) = self.as_mut().project() {
            let ((result, f), signal) = done!(poll_inner(|| inner.poll(cx)));
            let picked = match pick(result) {
                ControlFlow::Break(result) => return Progress::Done(result, signal),
                ControlFlow::Continue(picked) => picked,
            };
            // The slots go first, since the work that follows may need one of the same limit.
            held::free();
            self.set(Self::Following(Then::Waiting(follow(f, picked), ())));
        }
        let ContinuationProj::Following(following) = self.project() else {
            unreachable!("the inner call has ended")
        };
        Progress::without_signal(following.poll(cx)).map(|(result, ())| result)
    }
}
