//! A call's wait for its tokens.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{
    RateLimiter,
    locked_limiter::{Caller, LockedLimiter, Step},
};
use crate::{
    call::{PreStartCheck, Refusal},
    time::{Moment, ReusedTimer, Timer},
};

/// A call that waits in a rate limiter. Dropping it gives up the call's place.
pub(crate) struct TokenWait {
    limiter: Arc<RateLimiter>,
    caller: Caller,
    was_polled: bool,
    pre_start_check: PreStartCheck,
    timer: ReusedTimer,
    /// The time for which `timer` is set.
    timer_at: Moment,
}

impl TokenWait {
    pub(super) fn new(limiter: Arc<RateLimiter>, caller: Caller) -> Self {
        Self {
            limiter,
            caller,
            was_polled: false,
            pre_start_check: PreStartCheck::new(),
            timer: ReusedTimer::at(None),
            timer_at: Moment::NEVER,
        }
    }

    /// Returns `Ok` once the call has taken its tokens, or an error if it can no longer start, for
    /// example because they would come after its deadline.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        // A call that was aborted or has timed out must use up no tokens. For such a call, a step only
        // finds out whether they are there. Then the pre-start check runs, with no lock held.
        let mut may_start = self.pre_start_check.would_pass();
        while self.caller.is_waiting() {
            match self.step(cx, may_start)? {
                Step::Start if !may_start => {
                    ready!(self.pre_start_check.poll(cx))?;
                    may_start = true;
                }
                Step::Start | Step::CheckAgain => {}
                Step::WaitUntil(at) => {
                    if at != self.timer_at {
                        Pin::new(&mut self.timer).stop();
                        self.timer = ReusedTimer::at(at.to_instant());
                        self.timer_at = at;
                    }
                    ready!(Pin::new(&mut self.timer).poll(cx));
                    may_start = self.pre_start_check.would_pass();
                }
            }
        }
        Pin::new(&mut self.timer).stop();
        Poll::Ready(Ok(()))
    }

    fn step(&mut self, cx: &Context<'_>, may_start: bool) -> Result<Step, Refusal> {
        let is_first_poll = !mem::replace(&mut self.was_polled, true);
        // Cloning and dropping a waker runs foreign code, so both happen here, outside the locks.
        let has_key_queues = self.limiter.limits.len() > 1;
        let mut wakers = [has_key_queues.then(|| cx.waker().clone()), Some(cx.waker().clone())];
        LockedLimiter::run(&self.limiter, &mut self.caller, |locked| {
            locked.step(&mut wakers, is_first_poll, may_start)
        })
    }
}

impl Drop for TokenWait {
    fn drop(&mut self) {
        if self.caller.is_waiting() {
            LockedLimiter::run(&self.limiter, &mut self.caller, |locked| locked.leave());
        }
    }
}
