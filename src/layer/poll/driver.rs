//! The background task that calls the poll function. It lives only while there are tickets.

use std::{collections::VecDeque, sync::Arc};

use super::{
    PollDescriptor,
    entry::Entry,
    watchlist::{Settings, Step, Watchlist},
};
use crate::{
    Fault, PollError,
    telemetry::Meter,
    time::{Alarm, Deadline, Timer},
    unwind,
};

pub(super) struct Driver<K, T, E> {
    list: Arc<Watchlist<K, T, E>>,
    meter: Meter,
    exited: bool,
}

impl<K, T, E> Driver<K, T, E> {
    pub(super) fn new(list: Arc<Watchlist<K, T, E>>, meter: Meter) -> Self {
        let exited = false;
        Self { list, meter, exited }
    }

    pub(super) async fn run(mut self) {
        let mut round = VecDeque::<Arc<Entry<K, T, E>>>::new();
        loop {
            while round.pop_front_if(|entry| !entry.is_watched()).is_some() {}
            let settings = match self.list.next_step(!round.is_empty()) {
                Step::Poll(settings) => settings,
                Step::WaitUntil(due) => {
                    let _ = Deadline::new(Timer::at(due), self.list.changed.notified()).await;
                    continue;
                }
                Step::Exit => break,
            };
            let is_new_round = round.is_empty();
            if is_new_round {
                round = self.list.begin_round().into();
            }
            let batch: Vec<_> = std::iter::from_fn(|| round.pop_front())
                .filter(|entry| entry.is_watched())
                .take(settings.max_batch)
                .collect();
            if !batch.is_empty() {
                self.poll(batch, settings).await;
                // Even with no wait between polls, other tasks get their turn.
                tokio::task::yield_now().await;
            } else if is_new_round {
                // Every ticket is resolved, and only waits for its call to collect it.
                self.list.changed.notified().await;
            }
        }
        self.exited = true;
    }

    async fn poll(&self, batch: Vec<Arc<Entry<K, T, E>>>, settings: Settings) {
        let descriptors = batch.iter().cloned().map(PollDescriptor).collect();
        let stopwatch = self.meter.poll();
        let outcome = unwind::catch_async((self.list.poll_fn)(descriptors)).await;
        let outcome = outcome.unwrap_or_else(|panicked| Err(panicked.into()));
        self.list.end_poll(outcome.as_ref().ok().copied().flatten());
        let error = outcome.err().map(PollError::new);
        if let Some(error) = &error {
            stopwatch.count_failure();
            let (executor, tickets) = (self.meter.name(), batch.len());
            tracing::warn!(executor, tickets, error = %&**error, "the poll function failed");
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

impl<K, T, E> Drop for Driver<K, T, E> {
    /// A driver that its runtime drops must not leave calls waiting for it.
    fn drop(&mut self) {
        if !self.exited {
            for entry in self.list.lose_driver() {
                entry.resolve(Err(Fault::Cancelled.into()));
            }
        }
    }
}
