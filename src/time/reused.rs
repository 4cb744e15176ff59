//! The timer for every call through a layer. It is small, and cheap when the call ends in time.
//!
//! Entering and leaving tokio's timer wheel takes a lock that all threads share. So when a timer is
//! stopped, its sleep stays in the wheel as a *spare*, and serves the thread's next call. The
//! spare's old deadline is nearly always earlier than the new one. It is then left alone, and moved
//! only if it is reached.
//!
//! A paused clock would jump to the deadline of a spare. So on a runtime whose clock can be paused,
//! the sleep is dropped and only its allocation is kept.
//!
//! The thread's newest spare also keeps its waker, so a task that calls again does not touch the
//! sleep at all. That holds on to the memory of at most one finished task for each thread, and may
//! cause one spurious wake of a live task.
//!
//! Invariants:
//! 1. All the spares of a thread have the same `runtime`.
//! 2. Only the newest spare may have its `waker` set.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use pin_project::pin_project;
use tokio::{
    runtime::Id,
    task::coop::has_budget_remaining,
    time::{Instant, Sleep, sleep_until},
};

use super::{Timer, far};
use crate::util::{Rare, coop, runtime};

const MAX_SPARES: usize = 1024;

thread_local! {
    /// This thread's spares, with the newest last.
    static SPARES: RefCell<Vec<Pin<Box<PooledSleep>>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct ReusedTimer {
    at: Option<Instant>,
    armed: Rare<Pin<Box<PooledSleep>>>,
}

/// A sleep that is either in use by a timer or kept as a spare.
#[pin_project]
#[derive(Default)]
struct PooledSleep {
    #[pin]
    sleep: Option<Sleep>,
    /// A clone of the waker that `sleep` has registered. It is meaningless once `sleep` has
    /// elapsed.
    waker: Option<Waker>,
    /// The runtime of `sleep`, or `None` if that runtime's clock can be paused.
    runtime: Option<Id>,
}

impl PooledSleep {
    /// Returns a sleep that ends at `at` or earlier, reusing a spare if there is one.
    #[inline]
    fn acquire(at: Instant) -> Pin<Box<Self>> {
        let (runtime, _entered) = runtime::enter(None);
        let runtime = (!runtime::can_pause(&runtime)).then(|| runtime.id());
        let spare = SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
        let spare = spare.filter(|spare| spare.runtime == runtime);
        let mut armed = spare.unwrap_or_else(|| Box::pin(Self { runtime, ..Self::default() }));
        let mut this = armed.as_mut().project();
        match this.sleep.as_mut().as_pin_mut() {
            Some(sleep) if sleep.deadline() <= at => return armed,
            Some(sleep) => sleep.reset(at),
            None => this.sleep.set(Some(sleep_until(at))),
        }
        *this.waker = None;
        armed
    }

    #[inline]
    fn poll_until(self: Pin<&mut Self>, at: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        let sleep = this.sleep.as_pin_mut().expect("only a spare has no sleep");
        // The sleep will wake this task already, so there is no need to poll it.
        if this.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker()))
            && !sleep.is_elapsed()
        {
            return Poll::Pending;
        }
        let polled = far::poll_until(sleep, at, cx);
        // If the task's cooperative budget is used up, the sleep returns `Pending` without
        // registering the waker.
        *this.waker = (polled.is_pending() && has_budget_remaining()).then(|| cx.waker().clone());
        polled
    }

    /// Makes the sleep drop its task's waker, by polling it with one that does nothing.
    fn release_waker(self: Pin<&mut Self>) {
        let this = self.project();
        *this.waker = None;
        if let Some(mut sleep) = this.sleep.as_pin_mut().filter(|sleep| !sleep.is_elapsed()) {
            let noop_cx = &mut Context::from_waker(Waker::noop());
            let _ = coop::without_budget(noop_cx, |cx| sleep.as_mut().poll(cx));
        }
    }

    /// Keeps this sleep as the thread's newest spare, if there is room.
    fn recycle(mut self: Pin<Box<Self>>) {
        if self.runtime.is_none() {
            self.set(Self::default());
        }
        // This fails only while the thread exits, and the sleep is then dropped.
        let _ = SPARES.try_with(|spares| {
            // The list is taken out of its cell, since a waker's destructor may re-enter here.
            let mut list = spares.take();
            match list.last_mut() {
                Some(last) if last.runtime != self.runtime => list.clear(),
                Some(last) if last.waker.is_some() => last.as_mut().release_waker(),
                _ => {}
            }
            if list.len() < MAX_SPARES {
                list.push(self);
            }
            spares.replace(list)
        });
    }
}

impl Timer for ReusedTimer {
    #[inline]
    fn at(at: Option<Instant>) -> Self {
        Self { at, armed: Rare::NONE }
    }

    #[inline]
    fn due(&self) -> Option<Instant> {
        self.at
    }

    #[inline]
    fn is_armed(&self) -> bool {
        self.armed.is_some()
    }

    #[inline]
    fn stop(mut self: Pin<&mut Self>) {
        if let Some(armed) = self.armed.take() {
            armed.recycle();
        }
    }
}

impl Future for ReusedTimer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.at else { return Poll::Pending };
        if self.armed.is_none() {
            *self.armed = far::first_deadline(at).map(PooledSleep::acquire);
        }
        self.armed.as_mut().map_or(Poll::Pending, |armed| armed.as_mut().poll_until(at, cx))
    }
}
