//! A slot of a throttle or the tokens of a rate limit, taken with no call behind them.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
};

use crate::{
    Options, Permit, Refused,
    admission::{Reservation, TokenWait},
    call::{self, Progress, Refusal, Signal, boundary},
    telemetry::{GaugeGuard, Meter, MeteredCall, Metric},
    util::{coop, opaque_debug, polled_after_completion},
};

/// What a limit gives to a call that it does not refuse.
pub(super) enum Granted {
    /// A slot of a throttle, or a place in its queue.
    Slot(Reservation),
    /// The tokens of a rate limit.
    Tokens,
    /// A place in a rate limit's queue.
    TokenWait(Box<TokenWait>),
}

impl Granted {
    fn is_queued(&self) -> bool {
        match self {
            Self::Slot(reservation) => !reservation.has_slot(),
            Self::Tokens => false,
            Self::TokenWait(_) => true,
        }
    }

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        match self {
            Self::Slot(reservation) => reservation.poll_slot(cx),
            Self::Tokens => Poll::Ready(Ok(())),
            Self::TokenWait(wait) => wait.poll(cx),
        }
    }
}

/// The future of [`ThrottleLayer::acquire`](super::ThrottleLayer::acquire) and
/// [`RateLimitLayer::acquire`](super::RateLimitLayer::acquire).
#[must_use = "futures do nothing unless polled"]
pub struct Acquire {
    /// `None` once it is done.
    granted: Option<Result<Granted, Refusal>>,
    queue_gauge: GaugeGuard,
    call: MeteredCall,
}

impl Acquire {
    /// `enter` asks the limit, with `options` current.
    pub(super) fn new(
        meter: &Meter,
        options: Options,
        enter: impl FnOnce() -> Result<Granted, Refusal>,
    ) -> Self {
        let _boundary = boundary!(Call);
        let call = meter.call();
        let granted =
            call::check_deadline().and_then(|()| options.into_call_options().enter(enter));
        let is_queued = granted.as_ref().is_ok_and(Granted::is_queued);
        let queue_gauge = if is_queued { call.waiting() } else { GaugeGuard::default() };
        Self { granted: Some(granted), queue_gauge, call }
    }

    /// As `new`, for an `enter` that never takes a place in a queue.
    pub(super) fn now(
        meter: &Meter,
        options: Options,
        enter: impl FnOnce() -> Result<Granted, Refusal>,
    ) -> Result<Permit, Refused> {
        // What does not wait cannot be too late.
        let _no_deadline = call::replace_deadline(None);
        let mut acquire = Self::new(meter, options, enter);
        let cx = &mut Context::from_waker(Waker::noop());
        match coop::without_budget(cx, |cx| Pin::new(&mut acquire).poll(cx)) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => unreachable!("it had no place to wait"),
        }
    }
}

impl Future for Acquire {
    type Output = Result<Permit, Refused>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { granted, queue_gauge, call } = self.get_mut();
        // Its caller gets the refusal as a value, and is not a layer.
        let _boundary = boundary!(Call);
        call.poll(cx.waker(), |call| {
            let polled = match granted.as_mut().unwrap_or_else(|| polled_after_completion()) {
                Ok(granted) => granted.poll_wait(cx),
                Err(refusal) => Poll::Ready(Err(*refusal)),
            };
            let Poll::Ready(admitted) = polled else { return Progress::Queued };
            *queue_gauge = GaugeGuard::default();
            let mut permit = Permit::empty();
            if let Some(Ok(Granted::Slot(slot))) = granted.take()
                && admitted.is_ok()
            {
                permit.add(slot);
            }
            if admitted == Err(Refusal::Shed) {
                call.add(Metric::ShedTotal, 1.0);
            }
            let refused = |refusal: Refusal| refusal.to_refused().expect("it was never let in");
            Progress::Done(admitted.map(|()| permit).map_err(refused), Signal::NONE)
        })
    }
}

opaque_debug!(Acquire);
