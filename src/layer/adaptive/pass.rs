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
    call::{Marks, Refusal, Signal},
    layer::{
        gate::{Admitted, Gate, Pass},
        health::Health,
    },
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
    /// `None` while the call waits in a queue, and once it has ended.
    sample: Option<Sample>,
}

impl<W> InService<W> {
    fn begin(&mut self) {
        self.sample = Some(self.layer.control(Controller::begin));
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

    fn admit(self: &Arc<Self>) -> Result<Admitted<AdaptivePass<W>>, Refusal> {
        let reservation = self.limiter.enter(self.queue_limit)?;
        let in_service = InService { layer: Arc::clone(self), sample: None };
        let mut pass = AdaptivePass { in_service, reservation };
        if !pass.reservation.has_slot() {
            return Ok(Admitted::Queued(pass));
        }
        pass.in_service.begin();
        Ok(Admitted::Now(pass))
    }

    fn report_state(&self) {
        self.report();
    }
}

impl<W: Picks<E>, E> Pass<E> for AdaptivePass<W> {
    const MARKS: Marks = Marks::READS_VERDICTS.union(Marks::TIMES_SERVICE);

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        ready!(self.reservation.poll_slot(cx))?;
        self.in_service.begin();
        Poll::Ready(Ok(()))
    }

    fn finish<T>(mut self, outcome: &Result<T, E>, signal: Signal) {
        // A service that asks for fewer calls has too many.
        let if_throttled = Health::Bad;
        let health = Health::of(outcome, signal, &*self.in_service.layer.when, if_throttled);
        self.in_service.end(health);
        self.reservation.finish(outcome, signal);
    }
}
