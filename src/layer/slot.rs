//! A call that needs a slot of a [`Limiter`] first, for the throttle and the adaptive limit.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    admission::{Limiter, Reservation},
    call::{BehindQueue, Dispatch, Refusal, RequestFor, Signal, held},
    telemetry::{GaugeGuard, MeteredCall, Metric},
};

#[pin_project]
pub(super) struct InSlot<S, R, F, E> {
    // Declared before the claim, so that the work is gone before its slot is free.
    #[pin]
    inner: Dispatch<S, R, F, E>,
    reservation: Option<Reservation>,
    queued: GaugeGuard,
}

impl<S, R, F, T, E> InSlot<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
{
    #[inline]
    pub(super) fn new(
        limiter: &Arc<Limiter>,
        queue_limit: Option<usize>,
        service: &mut BehindQueue<S>,
        request: R,
        call: &MeteredCall,
    ) -> Self
    where
        S: Clone,
    {
        match limiter.enter(queue_limit) {
            Ok(reservation) if reservation.has_slot() => Self {
                inner: service.now(request),
                reservation: Some(reservation),
                queued: GaugeGuard::default(),
            },
            Ok(reservation) => Self {
                inner: service.later(request),
                reservation: Some(reservation),
                queued: call.waiting(),
            },
            Err(refusal) => Self {
                inner: Dispatch::refused(refusal),
                reservation: None,
                queued: GaugeGuard::default(),
            },
        }
    }

    #[inline]
    pub(super) fn has_slot(&self) -> bool {
        self.reservation.as_ref().is_some_and(Reservation::has_slot)
    }

    /// Ready once the call has its slot or has been refused.
    #[inline]
    pub(super) fn poll_slot(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        call: &MeteredCall,
    ) -> Poll<()> {
        if self.has_slot() { Poll::Ready(()) } else { self.poll_queue(cx, call) }
    }

    #[inline(never)]
    fn poll_queue(self: Pin<&mut Self>, cx: &mut Context<'_>, call: &MeteredCall) -> Poll<()> {
        let mut this = self.project();
        if let Some(reservation) = this.reservation {
            let admitted = ready!(Signal::queued_until(reservation.poll_slot(cx)));
            *this.queued = GaugeGuard::default();
            call.admit();
            if let Err(refusal) = admitted {
                *this.reservation = None;
                this.inner.set(Dispatch::refused(refusal));
                if refusal == Refusal::Shed {
                    call.add(Metric::ShedTotal, 1.0);
                }
            }
        }
        Poll::Ready(())
    }

    /// After `poll_slot`. The slot stays taken until `release`.
    #[inline]
    pub(super) fn poll_work(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        self.project().inner.poll(cx)
    }

    /// The slot goes with the value of a call that is holding.
    #[inline]
    pub(super) fn release(self: Pin<&mut Self>, has_value: bool) {
        let mut this = self.project();
        this.inner.set(Dispatch::DONE);
        if let Some(slot) = this.reservation.take().filter(|_| has_value) {
            held::keep_or_free(slot);
        }
    }
}
