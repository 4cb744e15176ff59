//! Takes a call out of the queues while it still has time to be served.
//!
//! Under lasting overload every call waits for as long as it may. If that were until its deadline,
//! each would start only to be cut off, and none would succeed.
//!
//! The deadline is hidden from the limits inside. A rate limit would refuse at once a call whose
//! token seems too far off, but the policy's rates change by the second. And a worker that is refused
//! at once takes its next call, and so loses its whole batch within milliseconds.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    call::{Progress, Refusal, poll_inner, replace_deadline},
    time::{Moment, ReusedTimer, Timer},
    util::polled_after_completion,
};

#[pin_project]
pub(super) struct LeaveQueue<F, S> {
    /// It must do nothing before its first poll. It is `None` once it has left.
    #[pin]
    call: Option<F>,
    /// Gives the latest time at which the call may start. Most calls never queue, and never ask.
    start_by: S,
    timer: Option<ReusedTimer>,
}

impl<F, S: Fn() -> Moment> LeaveQueue<F, S> {
    pub(super) fn new(call: F, start_by: S) -> Self {
        Self { call: Some(call), start_by, timer: None }
    }
}

impl<F, S, T, E> Future for LeaveQueue<F, S>
where
    F: Future<Output = Result<T, E>>,
    S: Fn() -> Moment,
    E: FromFault,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(call) = this.call.as_mut().as_pin_mut() else { polled_after_completion() };
        let progress = {
            let _hidden = replace_deadline(None);
            poll_inner(|| call.poll(cx))
        };
        if !matches!(progress, Progress::Queued) {
            *this.timer = None;
            return progress.report();
        }
        // The time is asked again whenever the timer fires, since it may have become later.
        loop {
            if let Some(timer) = this.timer
                && Pin::new(timer).poll(cx).is_pending()
            {
                return Progress::Queued.report();
            }
            let start_by = (this.start_by)();
            if start_by <= Moment::now() {
                break;
            }
            *this.timer = Some(ReusedTimer::at(start_by.to_instant()));
        }
        this.call.set(None);
        Progress::refused(Refusal::too_late()).report()
    }
}
