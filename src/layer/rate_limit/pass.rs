//! A call under a rate limit.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use super::RateLimitLayer;
use crate::{
    Verdict,
    admission::{Feedback, SentCall, TokenWait},
    call::{Marks, Mistake, Refusal, Role, Signal},
    layer::gate::{Gate, Pass},
    util::Rare,
};

/// Bounds the pause that a response can ask for, so that one wrong answer cannot cut a host off.
pub(crate) const LONGEST_THROTTLED_PAUSE: Duration = Duration::from_secs(120);

/// The least that HTTP's `Retry-After` can say. Servers send it for any wait up to that.
const SHORTEST_RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct RateLimitPass {
    layer: Arc<RateLimitLayer>,
    /// `None` once the call has its tokens. They are spent, so it holds nothing after that.
    wait: Rare<Box<TokenWait>>,
    /// `Some` from the start of the call, if the limit is adaptive.
    sent_call: Option<SentCall>,
}

impl RateLimitLayer {
    #[inline]
    fn note_sent(&self) -> Option<SentCall> {
        self.limiter.adaptive().map(|limit| limit.note_sent())
    }

    /// Lets an adaptive limit learn from a call's signal. A failure says nothing about the rate.
    #[inline(never)]
    fn learn(&self, sent_call: SentCall, signal: Signal, is_failure: bool) {
        let feedback = match signal.verdict() {
            Some(verdict @ Verdict::Throttled(_)) => Feedback::Throttled {
                is_retry: Role::RETRIES.is_outside(),
                has_exact_wait: verdict.exact_wait().is_some(),
            },
            _ if is_failure || signal.is_refusal() => return,
            _ => Feedback::Accepted,
        };
        if let Some(limit) = self.limiter.adaptive() {
            limit.learn(feedback, sent_call);
        }
    }
}

impl Gate for RateLimitLayer {
    type Pass = RateLimitPass;

    #[inline]
    fn admit(self: &Arc<Self>) -> Result<RateLimitPass, Refusal> {
        let wait = self.limiter.enter(self.queue_limit)?;
        let sent_call = if wait.is_none() { self.note_sent() } else { None };
        Ok(RateLimitPass { layer: Arc::clone(self), wait: wait.into(), sent_call })
    }
}

impl<E> Pass<E> for RateLimitPass {
    const ROLE: Role = Role::READS_VERDICTS;

    #[inline]
    fn is_queued(&self) -> bool {
        self.wait.is_some()
    }

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if let Some(wait) = &mut *self.wait {
            let Poll::Ready(admitted) = wait.poll(cx) else {
                Marks::WAITS_FOR_TOKEN.set();
                return Poll::Pending;
            };
            admitted?;
            *self.wait = None;
            self.sent_call = self.layer.note_sent();
        }
        Poll::Ready(Ok(()))
    }

    fn missed_key(&self) {
        let is_per_key = || self.layer.limiter.per_key().next().is_some();
        self.layer.meter.mistakes().warn_if(Mistake::OptionsInsidePerKey, is_per_key);
    }

    #[inline]
    fn finish<T>(&mut self, outcome: &Result<T, E>, signal: Signal) {
        if let Some(sent_call) = self.sent_call {
            self.layer.learn(sent_call, signal, signal.is_failure(outcome));
        }
        if let Some(Verdict::Throttled(Some(wait))) = signal.verdict() {
            // A pace is found by going a little too fast now and then. If each time cost a second, the
            // service would get only one burst a second, however high its rate.
            let is_left_to_pace = wait == SHORTEST_RETRY_AFTER
                && self.sent_call.is_some_and(|call| call.has_needed_pace);
            if !is_left_to_pace {
                self.layer.limiter.pause_current(wait.min(LONGEST_THROTTLED_PAUSE));
            }
        }
    }
}
