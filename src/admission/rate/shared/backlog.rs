//! The messages that a driver has not sent yet: those that have just come, and those that are not due.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, binary_heap::PeekMut},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    sync::mpsc::UnboundedReceiver,
    time::{Instant, Sleep, sleep_until},
};

use crate::{time::Moment, util::smaller_capacity};

pub(super) struct Backlog<M> {
    /// Each message comes with the time at which it is due.
    receiver: UnboundedReceiver<(Moment, M)>,
    delayed: BinaryHeap<Delayed<M>>,
    timer: Pin<Box<Sleep>>,
}

/// It is ordered by its time alone, so that the earliest is on top of the heap.
struct Delayed<M> {
    at: Moment,
    message: M,
}

impl<M> Backlog<M> {
    pub(super) fn new(receiver: UnboundedReceiver<(Moment, M)>) -> Self {
        Self { receiver, delayed: BinaryHeap::new(), timer: Box::pin(sleep_until(Instant::now())) }
    }

    pub(super) fn delay(&mut self, at: Moment, message: M) {
        self.delayed.push(Delayed { at, message });
    }

    /// Takes the messages that are due: up to `limit` delayed ones and as many new ones, so that neither
    /// kind starves the other. Returns `None` once there is no sender.
    pub(super) fn poll_due(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Vec<M>>> {
        loop {
            let mut received = Vec::new();
            let is_idle = match self.receiver.poll_recv_many(cx, &mut received, limit) {
                Poll::Ready(0) => return Poll::Ready(None),
                polled => polled.is_pending(),
            };
            let now = Moment::now();
            let mut due = Vec::with_capacity(received.len());
            due.extend(std::iter::from_fn(|| self.pop_delayed(now)).take(limit));
            for (at, message) in received {
                if at <= now { due.push(message) } else { self.delay(at, message) }
            }
            if !due.is_empty() {
                return Poll::Ready(Some(due));
            }
            if is_idle && self.poll_timer(cx).is_pending() {
                return Poll::Pending;
            }
        }
    }

    fn pop_delayed(&mut self, now: Moment) -> Option<M> {
        let first = PeekMut::pop(self.delayed.peek_mut().filter(|first| first.at <= now)?);
        if let Some(capacity) = smaller_capacity(self.delayed.len(), self.delayed.capacity()) {
            self.delayed.shrink_to(capacity);
        }
        Some(first.message)
    }

    /// Waits until the first delayed message is due.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.delayed.peek().and_then(|first| first.at.to_instant()) else {
            return Poll::Pending;
        };
        if self.timer.deadline() != at {
            self.timer.as_mut().reset(at);
        }
        self.timer.as_mut().poll(cx)
    }
}

impl<M> Ord for Delayed<M> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.at.cmp(&self.at)
    }
}

impl<M> PartialOrd for Delayed<M> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<M> PartialEq for Delayed<M> {
    fn eq(&self, other: &Self) -> bool {
        self.at == other.at
    }
}

impl<M> Eq for Delayed<M> {}
