//! A call's way through the policy's layers. From the outside in, they are:
//!
//! | Layer | Why it is there |
//! |---|---|
//! | monitor, deadline | They cover the whole call. |
//! | retry | Each attempt has to pass all that follows. |
//! | [`LeaveQueue`] | It bounds the wait in all the queues below. |
//! | the host's retry queue | Only a retry after a failure goes through it. |
//! | the host's adaptive limit | Calls that had passed a later layer would bunch up in its queue. |
//! | breaker | When it opens, it also stops the calls that were in those two queues. |
//! | the host's pacer | It keeps to the config's rate, learns a lower one from 429s, and pauses. |
//! | the user's rate limit | It comes last, so that nothing can bunch calls up after it. |
//! | attempt timeout | It times only the host. |
//!
//! Each method runs one part of that, and hands the next to it as a closure.

use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use super::{
    call::{Call, LastAttempt},
    failure::{Cause, Failure},
    leave_queue::LeaveQueue,
    retry::Retrying,
};
use crate::{
    Options, Verdict,
    call::{
        CallOptions, Progress, Signal, boundary, budget, current_deadline, options,
        replace_deadline,
    },
    layer::{DeadlineFuture, TimeoutFuture, closure::run_under},
    retry::RetryLoop,
    time::Moment,
};

/// tokio's timers are this coarse.
const TIMER_TICK: Duration = Duration::from_millis(1);

impl Call<'_> {
    /// Runs the call under the monitor and the deadline, apart from any stack that is polling it.
    pub(super) async fn run(&self, mut options: CallOptions) -> Result<(), Failure> {
        let shared = &self.policy.shared;
        let under_deadline = || {
            DeadlineFuture::new(&shared.deadline_meter, self.config.timeout, false, || self.retry())
        };
        // The block puts off the start until the first poll, which is behind the boundary.
        let mut monitored = pin!(async { shared.monitor.watch(under_deadline).await });
        poll_fn(|cx| {
            budget::poll(cx.waker(), || {
                let _boundary = boundary!(Call);
                options.poll(|| monitored.as_mut().poll(cx)).report()
            })
        })
        .await
    }

    async fn retry(&self) -> Result<(), Failure> {
        self.deadline.get_or_init(current_deadline);
        let start = || LeaveQueue::new(self.attempt(), || self.start_by());
        let mut attempts = pin!(RetryLoop::lazy(Retrying::new(self, start)));
        let mut metered = self.policy.shared.retry_meter.call();
        poll_fn(|cx| metered.poll(cx.waker(), |metered| attempts.as_mut().poll(cx, metered))).await
    }

    async fn attempt(&self) -> Result<(), Failure> {
        if self.state.lock().attempts == 0 {
            return self.under_limits().await;
        }
        // This is boxed, so that the future of every call need not have room for it.
        Box::pin(self.later_attempt()).await
    }

    async fn later_attempt(&self) -> Result<(), Failure> {
        let (attempts, verdict) = {
            let state = self.state.lock();
            match state.last {
                LastAttempt::Ended(_, verdict) => (state.attempts, Some(verdict)),
                LastAttempt::None | LastAttempt::Unanswered => (state.attempts, None),
            }
        };
        let mut attempt = pin!(async {
            // A throttled call is slowed by the pacer, along with all others.
            if matches!(verdict, Some(Verdict::Throttled(_))) {
                return self.under_limits().await;
            }
            let queue = self.host.retry_queue(&self.policy.shared.host_meters);
            run_under(queue, || self.under_limits()).await
        });
        // It has queued once, and would run out of time if it went to the back again. That holds all
        // the more for one that has used up half of its time.
        let mut steps = if self.is_past_half_time() { 2 } else { 1 };
        // The first call to go after an exact wait is the one that is sure of a token. That has to be
        // the call that has been refused most often, or the same one could lose every time.
        if verdict.and_then(Verdict::exact_wait).is_some() {
            steps = steps.max(attempts.try_into().unwrap_or(i32::MAX));
        }
        let ahead = Options::new().priority(options::priority().saturating_add(steps));
        let mut options = ahead.or_current().into_call_options();
        poll_fn(|cx| options.enter(|| attempt.as_mut().poll(cx))).await
    }

    fn under_limits(&self) -> impl Future<Output = Result<(), Failure>> {
        let pacer = match self.policy.rate_limit {
            Some(_) => self.host.pacer_without_ceiling(&self.policy.shared.host_meters),
            None => &self.host.pacer,
        };
        let under_pacer = move || run_under(pacer, move || self.under_rate_limit());
        let under_breaker = move || run_under(&self.policy.shared.breaker, under_pacer);
        run_under(&self.host.limit, under_breaker)
    }

    async fn under_rate_limit(&self) -> Result<(), Failure> {
        match &self.policy.rate_limit {
            Some(rate_limit) => run_under(rate_limit, || self.under_timeout()).await,
            None => self.under_timeout().await,
        }
    }

    /// Sends the request, and tells the host and the layers outside what came of it.
    async fn under_timeout(&self) -> Result<(), Failure> {
        let is_first = self.state.lock().attempts == 0;
        if is_first && self.buffers_upload {
            Box::pin(self.prepare_upload()).await?;
        }

        let sent_at = Moment::now();
        let time_left =
            self.deadline().map_or(Moment::NEVER, Moment::from).since(sent_at + TIMER_TICK);
        let time_until_cut_off = self.config.attempt_timeout.min(time_left);
        // A retry times out just before the deadline would drop it, so that it is judged as its earlier
        // attempts were. A first attempt is left to the deadline, since its caller may be impatient.
        let timeout = if is_first { self.config.attempt_timeout } else { time_until_cut_off };
        // A timer that is set for this moment fires before either of those two does.
        let last_moment = sent_at + time_until_cut_off - TIMER_TICK;
        let base = || self.base(last_moment);
        let mut outcome =
            TimeoutFuture::new(&self.policy.shared.timeout_meter, timeout, base).await;
        match &mut outcome {
            Ok(()) => self.host.note_success(sent_at),
            Err(failure) => failure.blame = self.note_failure(sent_at),
        }
        outcome
    }

    /// Runs later middleware and the user's classifier, which must see no part of the policy's own
    /// call but its deadline.
    async fn base(&self, last_moment: Moment) -> Result<(), Failure> {
        let mut exchange = pin!(self.exchange(last_moment));
        poll_fn(|cx| {
            let polled = {
                let _boundary = boundary!(Base);
                let _deadline = replace_deadline(self.deadline());
                exchange.as_mut().poll(cx)
            };
            let progress = match polled {
                Poll::Pending => Progress::Running,
                Poll::Ready(Ok(())) => Progress::Done(Ok(()), Signal::NONE),
                Poll::Ready(Err(verdict)) => {
                    Progress::Done(Err(Cause::Outcome.into()), Signal::judged(verdict, false))
                }
            };
            progress.report()
        })
        .await
    }
}
