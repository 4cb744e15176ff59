//! The timer for every call through a layer: small, and cheap when the call ends in time.
//!
//! Entering and leaving tokio's timer wheel takes a lock that all threads share. So a sleep that
//! was not needed stays in the wheel, and serves the thread's next call. Its old deadline is
//! nearly always the earlier one, and is moved only if it comes. A paused clock would jump to such
//! a sleep, so where the clock can be paused only its box is kept.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use tokio::{
    runtime::Id,
    time::{Instant, Sleep, sleep_until},
};

use super::{Timer, far};
use crate::util::{Rare, coop, runtime};

const MOST_SPARES: usize = 1024;

thread_local! {
    /// All with the same `runtime`.
    static SPARES: RefCell<Vec<Armed>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct ReusedTimer {
    at: Option<Instant>,
    armed: Rare<Armed>,
}

struct Armed {
    sleep: Pin<Box<Option<Sleep>>>,
    /// `None` for one whose clock can be paused.
    runtime: Option<Id>,
}

impl Armed {
    /// A sleep that ends at `at` or earlier.
    fn by(at: Instant) -> Self {
        let (runtime, _entered) = runtime::enter(None);
        let runtime = (!runtime::can_pause(&runtime)).then(|| runtime.id());
        let spare = SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
        let spare = spare.filter(|spare| spare.runtime == runtime);
        let mut sleep = spare.map_or_else(|| Box::pin(None), |spare| spare.sleep);
        match sleep.as_mut().as_pin_mut() {
            Some(sleep) if sleep.deadline() > at => sleep.reset(at),
            Some(_) => {}
            None => sleep.set(Some(sleep_until(at))),
        }
        Self { sleep, runtime }
    }

    fn sleep(&mut self) -> Pin<&mut Sleep> {
        self.sleep.as_mut().as_pin_mut().expect("only a spare has no sleep")
    }

    fn spare(mut self) {
        if self.runtime.is_none() {
            self.sleep.set(None);
        } else if !self.sleep().is_elapsed() {
            // Replaces the call's waker, which would keep its task in memory and wake it in vain.
            let nobody = &mut Context::from_waker(Waker::noop());
            let _ = coop::without_budget(nobody, |cx| self.sleep().poll(cx));
        }
        // That fails only while the thread exits.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.last().is_some_and(|spare| spare.runtime != self.runtime) {
                spares.clear();
            }
            if spares.len() < MOST_SPARES {
                spares.push(self);
            }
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
        self.armed.as_mut().map_or(Poll::Pending, |armed| far::poll_until(armed.sleep(), at, cx))
    }
}
