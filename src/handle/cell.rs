//! The state that a handle shares with whatever produces its outcome.
//!
//! That is either a future, called the work, or a `Resolver`. A `Driver` task takes the work out of
//! the cell for each poll, and parks it there again if it is still pending.
//!
//! Invariants:
//! 1. The stage leaves `Parked`, `Polling` or `Promised` for good exactly once, in `settle`. The
//!    first outcome wins, and later ones are discarded.
//! 2. Between polls the work is in the cell rather than in its task, so an abort drops it at once.
//!    After an abort during a poll, the driver drops it when that poll returns.
//! 3. The work is polled and dropped outside the lock. Wakers are cloned, woken and dropped outside
//!    it too.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use tokio::runtime;

use crate::{
    Error, Fault,
    call::{
        self, InFlight,
        cancel::{self, CancelReport, CancelRequest, CancelResponse},
    },
    util::{Mutex, MutexGuard, nesting, polled_after_completion, unwind, wake},
};

pub(crate) type Outcome<T, E> = Result<T, Error<E>>;

/// The future behind a handle. It is boxed so that a handle's type names only its outcome.
///
/// The guard that it returns, if any, is dropped once the outcome is in place, so that shutdown
/// does not return before that.
pub(crate) type Work<T, E> = Pin<Box<dyn Future<Output = (Result<T, E>, Option<InFlight>)> + Send>>;

/// Logs a failure that nobody is left to receive.
pub(super) type Reporter<E> = fn(&Error<E>);

pub(crate) struct Cell<T, E> {
    /// The runtime that the work runs on. It is `None` if a resolver brings the outcome.
    runtime: Option<runtime::Handle>,
    state: Mutex<CellState<T, E>>,
}

struct CellState<T, E> {
    stage: WorkStage<T, E>,
    /// How far `Handle::cancel` has got. The work sees this at each poll.
    cancel_request: CancelRequest,
    /// What the work said about being cancelled, when it was made or at its last poll.
    cancel_report: CancelReport,
    /// The waker of the task that awaits the handle, or its `cancel`.
    waiter: Option<Waker>,
    /// The waker of the `Driver` task.
    driver: Option<Waker>,
    /// Where a failure goes. This is set once the handle has stopped waiting for the outcome.
    detached: Option<Reporter<E>>,
}

pub(super) enum WorkStage<T, E> {
    /// The work is waiting for its next poll.
    Parked(Work<T, E>),
    /// The work has been taken out, and is being polled.
    Polling,
    /// A resolver will bring the outcome.
    Promised,
    Done(Outcome<T, E>),
    /// The outcome has been delivered or reported.
    Taken {
        succeeded: bool,
    },
}

impl<T, E> WorkStage<T, E> {
    fn succeeded(&self) -> Option<bool> {
        match self {
            Self::Done(outcome) => Some(outcome.is_ok()),
            Self::Taken { succeeded } => Some(*succeeded),
            Self::Parked(_) | Self::Polling | Self::Promised => None,
        }
    }

    fn take_outcome(&mut self) -> Option<Outcome<T, E>> {
        let succeeded = self.succeeded()?;
        match mem::replace(self, Self::Taken { succeeded }) {
            Self::Done(outcome) => Some(outcome),
            _ => None,
        }
    }
}

fn cancelled<T, E>() -> Outcome<T, E> {
    Err(Fault::Cancelled.into())
}

impl<T, E> Cell<T, E> {
    pub(super) fn new(
        stage: WorkStage<T, E>,
        runtime: Option<runtime::Handle>,
        cancel_report: CancelReport,
    ) -> Arc<Self> {
        let state = Mutex::new(CellState {
            stage,
            cancel_request: CancelRequest::NotAsked,
            cancel_report,
            waiter: None,
            driver: None,
            detached: None,
        });
        Arc::new(Self { runtime, state })
    }

    /// Whether the outcome is a value, or `None` until there is one. A detached cell counts as
    /// cancelled.
    pub(crate) fn succeeded(&self) -> Option<bool> {
        let state = self.state.lock();
        if state.detached.is_some() { Some(false) } else { state.stage.succeeded() }
    }

    /// Sets the outcome and drops any unfinished work. Returns false if there was an outcome
    /// already.
    pub(crate) fn resolve(&self, outcome: Outcome<T, E>) -> bool {
        self.settle(self.state.lock(), outcome, None)
    }

    pub(super) fn abort(&self) {
        let state = self.state.lock();
        // Work that is being polled cannot be dropped from here. The flag keeps it from leaving a
        // queue and starting during the rest of that poll.
        if let (WorkStage::Polling, Some(flag)) = (&state.stage, &state.cancel_report.abort_flag) {
            flag.raise();
        }
        self.settle(state, cancelled(), None);
    }

    /// Stores the first outcome, releases the lock, and notifies everyone. Returns false, and
    /// discards `outcome`, if there was one already.
    fn settle(
        &self,
        mut state: MutexGuard<'_, CellState<T, E>>,
        outcome: Outcome<T, E>,
        in_flight: Option<InFlight>,
    ) -> bool {
        if state.stage.succeeded().is_some() {
            drop(state);
            unwind::discard(outcome);
            return false;
        }
        let before = mem::replace(&mut state.stage, WorkStage::Done(outcome));
        let undelivered = match state.detached {
            Some(reporter) => state.stage.take_outcome().map(|outcome| (reporter, outcome)),
            None => None,
        };
        let waiter = state.waiter.take();
        let driver = state.driver.take();
        drop(state);

        if let Some((reporter, outcome)) = undelivered {
            report(reporter, outcome);
        }
        // The work is dropped before the waiter is woken, so that its slots are free by then. The
        // driver is woken only so that its task ends.
        if let WorkStage::Parked(work) = before {
            discard(work, self.runtime.as_ref());
            wake(driver);
        }
        drop(in_flight);
        wake(waiter);
        true
    }

    /// Leaves the work running, and has its failure go to `reporter`.
    pub(super) fn detach(&self, reporter: Reporter<E>) {
        let mut state = self.state.lock();
        state.detached = Some(reporter);
        let outcome = state.stage.take_outcome();
        let waiter = state.waiter.take();
        drop(state);
        if let Some(outcome) = outcome {
            report(reporter, outcome);
        }
        wake(waiter);
    }

    /// Takes the outcome if there is one. Otherwise `waker` replaces the stored waker.
    pub(super) fn poll_outcome(&self, waker: Option<&Waker>) -> Poll<Outcome<T, E>> {
        let mut waker = waker.cloned();
        let mut state = self.state.lock();
        if state.detached.is_some() {
            Poll::Ready(cancelled())
        } else if let Some(outcome) = state.stage.take_outcome() {
            Poll::Ready(outcome)
        } else if state.stage.succeeded().is_some() {
            drop(state);
            polled_after_completion()
        } else {
            mem::swap(&mut state.waiter, &mut waker);
            Poll::Pending
        }
    }

    /// Begins `Handle::cancel`. Parked work that has no objection is dropped at once. Otherwise the
    /// request is stored for the driver, which passes it to the work in a poll.
    pub(super) fn request_cancel(&self) {
        let mut state = self.state.lock();
        if state.cancel_report.response != CancelResponse::NoObjection
            || matches!(state.stage, WorkStage::Polling)
        {
            state.cancel_request = CancelRequest::Asked;
            let driver = state.driver.take();
            drop(state);
            wake(driver);
        } else {
            self.settle(state, cancelled(), None);
        }
    }

    /// Waits for the response to `request_cancel`, and returns whether the work was cancelled.
    pub(super) fn poll_cancelled(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.state.lock();
        if let WorkStage::Done(Err(Error::Fault(Fault::Cancelled))) = state.stage {
            Poll::Ready(true)
        } else if state.stage.succeeded().is_some() || state.cancel_request != CancelRequest::Asked
        {
            Poll::Ready(false)
        } else {
            mem::swap(&mut state.waiter, &mut waker);
            Poll::Pending
        }
    }

    /// Polls the work once, and returns `Ready` when no more polls are needed. `is_inline` is set
    /// for the first poll inside `submit`.
    pub(super) fn drive(&self, cx: &mut Context<'_>, is_inline: bool) -> Poll<()> {
        let mut state = self.state.lock();
        let cancel_request = state.cancel_request;
        let abort_flag = state.cancel_report.abort_flag.clone();
        let mut work = match mem::replace(&mut state.stage, WorkStage::Polling) {
            WorkStage::Parked(work) => work,
            ended => {
                state.stage = ended;
                return Poll::Ready(());
            }
        };
        drop(state);

        let poll = || unwind::catch(|| work.as_mut().poll(cx));
        let (polled, cancel_report) =
            cancel::with_request(cancel_request, abort_flag, is_inline, poll);
        let (outcome, in_flight) = match polled {
            Ok(Poll::Pending) => return self.park(work, cancel_request, cancel_report, cx),
            Ok(Poll::Ready((outcome, in_flight))) => (outcome.map_err(Error::Task), in_flight),
            Err(panicked) => (Err(panicked.into()), None),
        };
        unwind::discard(work);
        self.settle(self.state.lock(), outcome, in_flight);
        Poll::Ready(())
    }

    /// Puts pending work back, and acts on its response to `cancel_request`, which is the request
    /// that it saw during the poll.
    fn park(
        &self,
        work: Work<T, E>,
        cancel_request: CancelRequest,
        cancel_report: CancelReport,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.state.lock();
        // The handle may have been aborted during the poll.
        if !matches!(state.stage, WorkStage::Polling) {
            drop(state);
            unwind::discard(work);
            return Poll::Ready(());
        }
        state.stage = WorkStage::Parked(work);
        let response = cancel_report.response;
        state.cancel_report = cancel_report;
        mem::swap(&mut state.driver, &mut waker);
        if state.cancel_request != CancelRequest::Asked {
            return Poll::Pending;
        }
        let to_wake = match response {
            CancelResponse::NoObjection => {
                self.settle(state, cancelled(), None);
                return Poll::Ready(());
            }
            // The request came during this poll, so the work needs another poll to see it.
            _ if cancel_request != CancelRequest::Asked => state.driver.take(),
            CancelResponse::AskFirst | CancelResponse::Deciding => None,
            CancelResponse::Refused => {
                state.cancel_request = CancelRequest::Refused;
                state.waiter.take()
            }
        };
        drop(state);
        wake(to_wake);
        Poll::Pending
    }
}

/// Drops unfinished work inside its runtime, which its destructors may expect.
///
/// They may also abort further handles, which leads back here. Beyond a certain depth the drop is
/// deferred, so that a long chain cannot overflow the stack.
fn discard(work: Pin<Box<dyn Send>>, runtime: Option<&runtime::Handle>) {
    let Some(_depth) = nesting::enter() else {
        let runtime = runtime.cloned();
        return nesting::defer(move || discard(work, runtime.as_ref()));
    };
    let _runtime = runtime.and_then(crate::util::runtime::try_enter);
    unwind::discard(work);
}

fn report<T, E>(reporter: Reporter<E>, outcome: Outcome<T, E>) {
    unwind::contain("reporting a detached failure", || match outcome {
        Ok(_) | Err(Error::Fault(Fault::Cancelled)) => {}
        Err(error) => reporter(&error),
    });
}

/// The tokio task behind a handle. If its runtime drops it, the handle yields `Cancelled`.
pub(super) struct Driver<T, E>(Option<Arc<Cell<T, E>>>);

impl<T: Send + 'static, E: Send + 'static> Driver<T, E> {
    pub(super) fn spawn(cell: &Arc<Cell<T, E>>) {
        let runtime = cell.runtime.as_ref().expect("work comes with a runtime");
        crate::util::runtime::spawn(runtime, Self(Some(Arc::clone(cell))));
    }
}

impl<T, E> Future for Driver<T, E> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(cell) = &self.0 {
            let _boundary = call::boundary!(Background);
            std::task::ready!(cell.drive(cx, false));
        }
        self.0 = None;
        Poll::Ready(())
    }
}

impl<T, E> Drop for Driver<T, E> {
    fn drop(&mut self) {
        if let Some(cell) = &self.0 {
            cell.abort();
        }
    }
}
