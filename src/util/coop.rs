//! Ways to give way to other tasks, and one not to.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
};

use tokio::task::coop::unconstrained;

/// Wakes the task once it has yielded. A list would poll a child that it saw woken again at once.
pub(crate) fn wake_after_yield(cx: &mut Context<'_>) {
    let _ = pin!(tokio::task::yield_now()).poll(cx);
}

/// Goes to the back of the worker's queue, where other workers can take it. `yield_now` would hide
/// it from them until this worker has run its other tasks, and one of those may block.
pub(crate) fn requeue() -> impl Future<Output = ()> {
    let mut is_back = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut is_back, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// For a poll whose `Pending` is acted on, such as readiness under load-shed.
#[inline]
pub(crate) fn without_budget<T>(
    cx: &mut Context<'_>,
    poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    pin!(unconstrained(poll_fn(poll))).poll(cx)
}
