//! A call's wait for its tokens.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{
    RateLimiter,
    locked::{Caller, Locked, Step},
};
use crate::{
    call::{PreStartCheck, Refusal},
    time::{Moment, ReusedTimer, Timer},
};

pub(crate) struct TokenWait {
    limiter: Arc<RateLimiter>,
    caller: Caller,
    was_polled: bool,
    pre_start_check: PreStartCheck,
    timer: (Moment, ReusedTimer),
    #[cfg(feature = "redis")]
    ask: Option<Box<super::shared::Ask>>,
}

impl TokenWait {
    pub(super) fn new(limiter: Arc<RateLimiter>, caller: Caller) -> Self {
        let timer = (Moment::NEVER, ReusedTimer::at(None));
        Self {
            limiter,
            caller,
            was_polled: false,
            pre_start_check: PreStartCheck::new(),
            timer,
            #[cfg(feature = "redis")]
            ask: None,
        }
    }

    /// Ready once the call has its tokens, or cannot have them before its deadline.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let mut may_start = false;
        while self.caller.is_waiting() {
            #[cfg(feature = "redis")]
            if let Some(ask) = &mut self.ask {
                ready!(ask.poll(cx));
                ready!(self.pre_start_check.poll(cx))?;
                super::check_turn(Moment::now())?;
                if self.ask.take().is_some_and(|ask| ask.accept()) {
                    self.leave();
                }
                continue;
            }
            match self.step(cx, may_start)? {
                Step::Start if !may_start => {
                    ready!(self.pre_start_check.poll(cx))?;
                    may_start = true;
                }
                Step::Start | Step::LookAgain => {}
                #[cfg(feature = "redis")]
                Step::Asked(ask) => self.ask = Some(Box::new(ask)),
                Step::WaitUntil(at) => {
                    if at != self.timer.0 {
                        Pin::new(&mut self.timer.1).stop();
                        self.timer = (at, ReusedTimer::at(at.to_instant()));
                    }
                    ready!(Pin::new(&mut self.timer.1).poll(cx));
                }
            }
        }
        Pin::new(&mut self.timer.1).stop();
        Poll::Ready(Ok(()))
    }

    fn leave(&mut self) {
        Locked::run(&self.limiter, &mut self.caller, |locked| locked.leave());
    }

    fn step(&mut self, cx: &Context<'_>, may_start: bool) -> Result<Step, Refusal> {
        let is_first_poll = !mem::replace(&mut self.was_polled, true);
        let has_lobby = self.limiter.limits.len() > 1;
        let mut wakers = [has_lobby.then(|| cx.waker().clone()), Some(cx.waker().clone())];
        Locked::run(&self.limiter, &mut self.caller, |locked| {
            locked.step(&mut wakers, is_first_poll, may_start)
        })
    }
}

impl Drop for TokenWait {
    fn drop(&mut self) {
        if self.caller.is_waiting() {
            self.leave();
        }
    }
}
