//! The background task that calls the poll function. It lives only while there are tickets.

use std::{collections::VecDeque, sync::Arc};

use tokio::runtime;

use super::{
    PollDescriptor,
    entry::TicketEntry,
    tickets::{DriverId, Settings, Step, Tickets},
};
use crate::{
    Fault, PollError,
    call::Timed,
    telemetry::Meter,
    time::{InlineTimer, Timer},
    util::{emit, unwind},
};

pub(super) struct Driver<K: Send + Sync + 'static, T: Send + 'static, E: Send + 'static> {
    id: DriverId,
    list: Arc<Tickets<K, T, E>>,
    meter: Meter,
    runtime: runtime::Id,
}

impl<K: Send + Sync + 'static, T: Send + 'static, E: Send + 'static> Driver<K, T, E> {
    pub(super) fn spawn(
        id: DriverId,
        list: &Arc<Tickets<K, T, E>>,
        meter: &Meter,
        runtime: &runtime::Handle,
    ) {
        let driver =
            Self { id, list: Arc::clone(list), meter: meter.clone(), runtime: runtime.id() };
        let task = list.released.clone().run_until_cancelled_owned(driver.run());
        crate::util::runtime::spawn(runtime, async { _ = task.await });
    }

    async fn run(self) {
        // The tickets of the current round that have not been polled yet.
        let mut round = VecDeque::<Arc<TicketEntry<K, T, E>>>::new();
        loop {
            // This is created before the state is read, so that no change in between is missed.
            let changed = self.list.changed.notified();
            while round.front().is_some_and(|entry| !entry.is_watched()) {
                round.pop_front();
            }
            let settings = match self.list.next_step(self.id, !round.is_empty()) {
                Step::Poll(settings) => settings,
                Step::WaitUntil(due) => {
                    let _ = Timed::new(InlineTimer::at(due).even_without_timers(), changed).await;
                    continue;
                }
                Step::Exit => break,
            };
            let is_new_round = round.is_empty();
            if is_new_round {
                round = self.list.begin_round(self.id).into();
            }
            let batch: Vec<_> = std::iter::from_fn(|| round.pop_front())
                .filter(|entry| entry.is_watched())
                .take(settings.max_batch)
                .collect();
            if !batch.is_empty() && self.list.begin_poll(self.id) {
                self.poll(batch, settings).await;
                // Let other tasks run, even if there is no wait between polls.
                tokio::task::yield_now().await;
            } else if is_new_round {
                // Every ticket is resolved, and only waits for its call to collect it.
                changed.await;
            }
        }
    }

    /// Calls the poll function once. If it fails, so do the tickets that have now been in more
    /// failed polls in a row than are tolerated.
    async fn poll(&self, batch: Vec<Arc<TicketEntry<K, T, E>>>, settings: Settings) {
        let descriptors = batch.iter().cloned().map(PollDescriptor).collect();
        let stopwatch = self.meter.poll();
        let outcome = unwind::catch_async((self.list.poll_fn)(descriptors)).await;
        let outcome = outcome.unwrap_or_else(|panicked| Err(panicked.into()));
        self.list.end_poll(outcome.as_ref().ok().copied().flatten());
        let error = outcome.err().map(PollError::new);
        if let Some(error) = &error {
            stopwatch.count_failure();
            let (executor, tickets) = (self.meter.name(), batch.len());
            emit!(warn, executor, tickets, error = %&**error, "the poll function failed");
        }
        drop(stopwatch);
        if error.is_none() && settings.tolerated_errors == 0 {
            return;
        }
        for entry in batch {
            let failed_polls = entry.count_poll(error.is_some());
            if let Some(error) = error.as_ref().filter(|_| failed_polls > settings.tolerated_errors)
            {
                entry.resolve(Err(Fault::Poll(error.clone()).into()));
            }
        }
    }
}

impl<K: Send + Sync + 'static, T: Send + 'static, E: Send + 'static> Drop for Driver<K, T, E> {
    /// A driver that is dropped before it exits has lost its runtime. The calls that were made on
    /// that runtime are cancelled, and the others get a new driver on one of their runtimes.
    fn drop(&mut self) {
        for entry in self.list.lose_driver(self.id) {
            if entry.runtime.id() == self.runtime {
                entry.resolve(Err(Fault::Cancelled.into()));
            } else if entry.is_watched()
                && let Some(successor) = self.list.claim_driver()
            {
                Self::spawn(successor, &self.list, &self.meter, &entry.runtime);
            }
        }
    }
}
