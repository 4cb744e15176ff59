//! The top of a server's stack, where every outcome becomes a response.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
};

use crate::{
    Fault, Permit,
    call::{Progress, Refusal, Role, boundary, budget, held, poll_inner},
};

/// Polls one request through a server's layers. `on_response` gets the service's response with the slots
/// that the request holds, and `on_fault` gets a fault with the refusal behind it, if there is one.
#[inline(always)]
pub(super) fn poll_stack<T, U>(
    stack: Pin<&mut impl Future<Output = Result<T, Fault>>>,
    cx: &mut Context<'_>,
    on_response: impl FnOnce(T, Permit) -> U,
    on_fault: impl FnOnce(Fault, Option<Refusal>) -> U,
) -> Poll<Result<U, Infallible>> {
    // The layers inside leave tokio's budget to whoever polls them with `poll_inner`.
    budget::poll(cx.waker(), || {
        let _boundary = boundary!(Server);
        let _role = Role::COLLECTS_SLOTS.enter();
        let slots = held::Collector::new();
        match poll_inner(|| stack.poll(cx)) {
            Progress::Queued | Progress::Running => Poll::Pending,
            Progress::Done(Ok(response), _) => Poll::Ready(Ok(on_response(response, slots.take()))),
            Progress::Done(Err(fault), signal) => {
                Poll::Ready(Ok(on_fault(fault, signal.refusal())))
            }
        }
    })
}
