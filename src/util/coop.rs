//! Helpers for tokio's cooperative scheduling: two ways to yield, and one to bypass the budget.

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
};

use tokio::task::coop::unconstrained;

/// Schedules a wake for after the task has yielded to the runtime. With an immediate wake, a
/// combinator over many futures would see its child woken, and poll it again at once.
pub(crate) fn wake_after_yield(cx: &mut Context<'_>) {
    let _ = pin!(tokio::task::yield_now()).poll(cx);
}

/// Yields by going to the back of the worker's run queue, where other workers can steal the task.
/// `yield_now` would hide it from them until this worker has run its other tasks, and one of those
/// may block.
pub(crate) fn requeue() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Runs `poll` without tokio's cooperative budget, so that `Pending` really means "not ready". This
/// is for a poll whose `Pending` is acted on, such as readiness under load shedding.
#[inline]
pub(crate) fn without_budget<T>(
    cx: &mut Context<'_>,
    poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    pin!(unconstrained(poll_fn(poll))).poll(cx)
}
