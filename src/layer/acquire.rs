//! A place in a throttle's or a rate limit's line, with no call behind it.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use crate::{
    Options, Permit, Refused,
    admission::{Reservation, TokenWait},
    call::{self, Refusal},
    telemetry::{GaugeGuard, Meter, MeteredCall, Metric},
    util::{coop, opaque_debug, polled_after_completion},
};

/// What a limit gives to a newcomer.
pub(super) enum Entry {
    Slot(Reservation),
    /// `None` if it has its token.
    Token(Option<Box<TokenWait>>),
}

/// The future of [`ThrottleLayer::acquire`](super::ThrottleLayer::acquire) and
/// [`RateLimitLayer::acquire`](super::RateLimitLayer::acquire).
#[must_use = "futures do nothing unless polled"]
pub struct Acquire {
    /// `None` once it is done.
    entry: Option<(Result<Entry, Refusal>, GaugeGuard)>,
    call: MeteredCall,
}

impl Acquire {
    pub(super) fn new(
        meter: &Meter,
        options: Options,
        enter: impl FnOnce() -> Result<Entry, Refusal>,
    ) -> Self {
        let (call, entry) = options
            .carried()
            .in_force(|| (meter.call(), call::check_deadline().and_then(|()| enter())));
        let queued = match &entry {
            Ok(Entry::Slot(reservation)) if !reservation.has_slot() => call.waiting(),
            Ok(Entry::Token(Some(_))) => call.waiting(),
            _ => GaugeGuard::default(),
        };
        Self { entry: Some((entry, queued)), call }
    }

    /// For an `enter` that is given no place to wait.
    pub(super) fn now(
        meter: &Meter,
        options: Options,
        enter: impl FnOnce() -> Result<Entry, Refusal>,
    ) -> Result<Permit, Refused> {
        let _no_deadline = call::replace_deadline(None);
        let (mut acquire, cx) =
            (Self::new(meter, options, enter), &mut Context::from_waker(Waker::noop()));
        match coop::without_budget(cx, |cx| Pin::new(&mut acquire).poll(cx)) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => unreachable!("it had no place to wait"),
        }
    }
}

impl Future for Acquire {
    type Output = Result<Permit, Refused>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { entry, call } = self.get_mut();
        call.watch(cx.waker(), |call| {
            let admitted = match &mut entry.as_mut().unwrap_or_else(|| polled_after_completion()).0
            {
                Ok(Entry::Slot(reservation)) => ready!(reservation.poll_slot(cx)),
                Ok(Entry::Token(Some(wait))) => ready!(wait.poll(cx)),
                Ok(Entry::Token(None)) => Ok(()),
                Err(refusal) => Err(*refusal),
            };
            let mut permit = Permit::empty();
            if let Some((Ok(Entry::Slot(slot)), _)) = entry.take()
                && admitted.is_ok()
            {
                permit.add(slot);
            }
            if admitted == Err(Refusal::Shed) {
                call.add(Metric::ShedTotal, 1.0);
            }
            let refused = |refusal: Refusal| refusal.to_refused().expect("it was never let in");
            Poll::Ready(admitted.map(|()| permit).map_err(refused))
        })
    }
}

opaque_debug!(Acquire);
