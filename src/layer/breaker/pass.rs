//! A call under a circuit breaker.

use std::sync::Arc;

use super::{BreakerLayer, circuits::Ticket};
use crate::{
    call::{Marks, Mistake, Progress, Refusal, Role, Signal},
    layer::{
        gate::{Gate, Pass},
        health::Health,
    },
    time::Moment,
    util::setting::Picks,
};

/// Hands the call's ticket back to its circuit, also if the call is dropped.
pub(crate) struct BreakerPass<W> {
    layer: Arc<BreakerLayer<W>>,
    /// `None` once it has been handed back.
    ticket: Option<Ticket>,
}

impl<W> Gate for BreakerLayer<W> {
    type Pass = BreakerPass<W>;

    #[inline]
    fn admit(self: &Arc<Self>) -> Result<BreakerPass<W>, Refusal> {
        let ticket = self.circuits.admit(&self.meter)?;
        Ok(BreakerPass { layer: Arc::clone(self), ticket: Some(ticket) })
    }

    fn report_state(&self) {
        self.circuits.report(&self.meter);
    }
}

impl<W: Picks<E>, E> Pass<E> for BreakerPass<W> {
    const ROLE: Role = Role::READS_VERDICTS.and(Role::TIMES_SERVICE);

    /// The clock is read only for a call that is pending. One that is ready at once counts as instant.
    #[inline(always)]
    fn observe<T>(&mut self, poll: impl FnOnce() -> Progress<T>) -> Progress<T> {
        let progress = poll();
        if let Some(ticket) = &mut self.ticket {
            match progress {
                Progress::Queued => ticket.began = None,
                Progress::Running if ticket.began.is_none() => ticket.began = Some(Moment::now()),
                Progress::Running | Progress::Done(..) => {}
            }
        }
        progress
    }

    fn missed_key(&self) {
        let is_per_key = || self.layer.circuits.locked(|table| table.is_per_key);
        self.layer.meter.mistakes().warn_if(Mistake::OptionsInsidePerKey, is_per_key);
    }

    #[inline]
    fn finish<T>(&mut self, outcome: &Result<T, E>, signal: Signal) {
        if outcome.as_ref().is_err_and(|error| self.layer.when.ignores(error)) {
            return self.hand_back(Health::Unknown);
        }
        // A service that asks for fewer calls is up, but that is no success either.
        let if_throttled = Health::Unknown;
        let health = Health::of(outcome, signal, &*self.layer.when, if_throttled);
        if health == Health::Bad
            && (signal == Signal::TIMED_OUT_IN_QUEUE || Marks::TIMED_OUT_IN_QUEUE.is_inside())
        {
            self.layer.meter.mistakes().warn(Mistake::TimeoutAroundQueue);
        }
        self.hand_back(health);
    }
}

impl<W> BreakerPass<W> {
    #[inline(always)]
    fn hand_back(&mut self, health: Health) {
        if let Some(ticket) = &self.ticket {
            self.layer.circuits.finish(ticket, health, &self.layer.meter);
            self.ticket = None;
        }
    }

    #[cold]
    fn abandon(&mut self) {
        self.hand_back(Health::Abandoned);
    }
}

impl<W> Drop for BreakerPass<W> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.abandon();
        }
    }
}
