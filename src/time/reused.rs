//! The timer for every call through a layer: small, and cheap when the call ends in time.
//!
//! Entering and leaving tokio's timer wheel takes a lock that all threads share. So a sleep that
//! was not needed stays in the wheel, and serves the thread's next call. Its old deadline is
//! nearly always the earlier one, and is moved only if it comes. A paused clock would jump to such
//! a sleep, so where the clock can be paused only its box is kept.
//!
//! The thread's last spare also keeps its waker, so a task that calls again does not touch the sleep
//! at all. That holds the memory of at most one finished task for each thread, and may wake a live
//! one in vain, once.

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

const MOST_SPARES: usize = 1024;

thread_local! {
    /// All with the same `runtime`.
    static SPARES: RefCell<Vec<Pin<Box<Armed>>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct ReusedTimer {
    at: Option<Instant>,
    armed: Rare<Pin<Box<Armed>>>,
}

#[pin_project]
#[derive(Default)]
struct Armed {
    #[pin]
    sleep: Option<Sleep>,
    /// A clone of the one that `sleep` has, unless that has ended.
    waker: Option<Waker>,
    /// `None` for one whose clock can be paused.
    runtime: Option<Id>,
}

impl Armed {
    /// A sleep that ends at `at` or earlier.
    #[inline]
    fn by(at: Instant) -> Pin<Box<Self>> {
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
        if this.waker.as_ref().is_some_and(|own| own.will_wake(cx.waker())) && !sleep.is_elapsed() {
            return Poll::Pending;
        }
        let polled = far::poll_until(sleep, at, cx);
        // Without budget, the sleep has not taken the waker.
        *this.waker = (polled.is_pending() && has_budget_remaining()).then(|| cx.waker().clone());
        polled
    }

    fn let_go_of_waker(self: Pin<&mut Self>) {
        let this = self.project();
        *this.waker = None;
        if let Some(mut sleep) = this.sleep.as_pin_mut().filter(|sleep| !sleep.is_elapsed()) {
            let nobody = &mut Context::from_waker(Waker::noop());
            let _ = coop::without_budget(nobody, |cx| sleep.as_mut().poll(cx));
        }
    }

    fn spare(mut self: Pin<Box<Self>>) {
        if self.runtime.is_none() {
            self.set(Self::default());
        }
        // That fails only while the thread exits.
        let _ = SPARES.try_with(|spares| {
            // Taken out, since a waker's destructor may come back here.
            let mut own = spares.take();
            match own.last_mut() {
                Some(last) if last.runtime != self.runtime => own.clear(),
                Some(last) if last.waker.is_some() => last.as_mut().let_go_of_waker(),
                _ => {}
            }
            if own.len() < MOST_SPARES {
                own.push(self);
            }
            spares.replace(own)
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
            armed.spare();
        }
    }
}

impl Future for ReusedTimer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.at else { return Poll::Pending };
        if self.armed.is_none() {
            *self.armed = far::first_stop(at).map(Armed::by);
        }
        self.armed.as_mut().map_or(Poll::Pending, |armed| armed.as_mut().poll_until(at, cx))
    }
}
