//! A call under an adaptive limit: a throttle's slot, and a sample of the service's latency.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{
    AdaptiveLayer,
    controller::{Controller, Sample},
};
use crate::{
    admission::Reservation,
    call::{Marks, Progress, Refusal, Role, Signal},
    layer::{
        gate::{Gate, Pass},
        health::Health,
    },
    time::Moment,
    util::setting::Picks,
};

pub(crate) struct AdaptivePass<W> {
    // This is declared first, so that a cut of the limit keeps the slot from the next call.
    in_service: InService<W>,
    reservation: Reservation,
}

/// Counts a call as in flight for as long as the service has it.
struct InService<W> {
    layer: Arc<AdaptiveLayer<W>>,
    /// `None` while the call waits for its slot or for a token, and once it has ended.
    sample: Option<Sample>,
}

impl<W> InService<W> {
    fn begin(&mut self) {
        self.sample = Some(self.layer.control(Controller::begin));
    }

    fn begin_since(&mut self, began: Moment) {
        self.sample = Some(self.layer.control(Controller::begin).since(began));
    }

    fn withdraw(&mut self) {
        if let Some(sample) = self.sample.take() {
            self.layer.control(|controller, now| controller.withdraw(sample, now));
        }
    }

    fn end(&mut self, health: Health) {
        if let Some(sample) = self.sample.take() {
            self.layer.control(|controller, now| controller.finish(sample, now, health));
        }
    }
}

impl<W> Drop for InService<W> {
    fn drop(&mut self) {
        self.end(Health::Abandoned);
    }
}

impl<W> Gate for AdaptiveLayer<W> {
    type Pass = AdaptivePass<W>;

    fn admit(self: &Arc<Self>) -> Result<AdaptivePass<W>, Refusal> {
        let reservation = self.limiter.enter(self.queue_limit)?;
        let in_service = InService { layer: Arc::clone(self), sample: None };
        let mut pass = AdaptivePass { in_service, reservation };
        if pass.reservation.has_slot() {
            pass.in_service.begin();
        }
        Ok(pass)
    }

    fn report_state(&self) {
        self.report();
    }
}

impl<W: Picks<E>, E> Pass<E> for AdaptivePass<W> {
    const ROLE: Role = Role::READS_VERDICTS.and(Role::TIMES_SERVICE);
    const HAS_SLOT: bool = true;

    #[inline]
    fn is_queued(&self) -> bool {
        !self.reservation.has_slot()
    }

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        ready!(self.reservation.poll_slot(cx))?;
        self.in_service.begin();
        Poll::Ready(Ok(()))
    }

    /// A wait for a rate limit's token is not the service's latency. The call keeps its slot
    /// meanwhile, but for the controller it begins only when it leaves that queue.
    ///
    /// A wait for a throttle's slot or a pool's thread does count. It means that more calls are let
    /// in than can be served, and nothing else would tell the controller so.
    fn observe<T>(&mut self, poll: impl FnOnce() -> Progress<T>) -> Progress<T> {
        // Work may do all that it has to in the poll in which it leaves the queue.
        let leaves_queue_at = self.in_service.sample.is_none().then(Moment::now);
        let progress = poll();
        match (&progress, leaves_queue_at) {
            (Progress::Queued, _) if Marks::WAITS_FOR_TOKEN.is_inside() => {
                self.in_service.withdraw()
            }
            // The service never saw a call that ended in the queue.
            (Progress::Done(_, signal), _) if signal.is_refusal_or_timeout() => {}
            (_, Some(began)) => self.in_service.begin_since(began),
            (_, None) => {}
        }
        progress
    }

    fn finish<T>(&mut self, outcome: &Result<T, E>, signal: Signal) {
        if outcome.as_ref().is_err_and(|error| self.in_service.layer.when.ignores(error)) {
            return self.in_service.withdraw();
        }
        // A service that asks for fewer calls has too many.
        let if_throttled = Health::Bad;
        let health = Health::of(outcome, signal, &*self.in_service.layer.when, if_throttled);
        self.in_service.end(health);
    }

    fn into_slot(self) -> Option<Reservation> {
        Some(self.reservation)
    }
}
