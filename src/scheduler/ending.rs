//! Every way in which a job ends. They all go through `retire`.

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use super::{
    Report,
    record::{Closing, Life, Place, Record, Verdict},
    runner,
    state::{Moved, State},
};
use crate::{
    Error, Fault, runtime,
    sync::{MutexGuard, wake},
    time::{Deadline, Timer},
    unwind,
};

/// How a runner's work on a job ended.
#[derive(Clone, Copy)]
pub(super) enum Exit {
    Value,
    Failure,
    Stopped,
}

impl Record {
    /// For the job's runner. Gives the job that takes over the slot, if that needs a runner.
    pub(super) fn finish(self: &Arc<Self>, exit: Exit) -> Option<Arc<Self>> {
        let state = self.scheduler.lock();
        let life = self.life.lock();
        if life.place == Place::Closed {
            // It overran. Its waiter has been answered, so a late failure is the handler's.
            drop((life, state));
            self.dispose();
            return None;
        }
        let closing = life.closing.as_ref().map(|closing| closing.verdict);
        let verdict = match (exit, closing) {
            (Exit::Failure, _) => Verdict::Failure,
            (Exit::Value, Some(verdict)) if self.stop_token().is_some() => verdict,
            (Exit::Value, _) => Verdict::Value,
            (Exit::Stopped, verdict) => verdict.unwrap_or(Verdict::Cancelled),
        };
        self.retire(state, life, verdict, || {
            if !matches!(verdict, Verdict::Value | Verdict::Failure) {
                self.dispose();
            }
        })
    }

    /// Ends a job that is not running. Asks one that is to end within `grace`, and then gives a
    /// token that is cancelled when it has. A `closer` must call `leave` afterwards.
    pub(super) fn close(
        self: &Arc<Self>,
        verdict: Verdict,
        grace: Duration,
        closer: bool,
    ) -> Option<CancellationToken> {
        let state = self.scheduler.lock();
        let mut life = self.life.lock();
        if life.place == Place::Closed {
            return None;
        }
        if !life.is_running() {
            let next = self.retire(state, life, verdict, || self.dispose());
            next.inspect(runner::launch);
            return None;
        }
        let closing = life.closing.get_or_insert_with(|| {
            Box::new(Closing {
                verdict,
                closed: CancellationToken::new(),
                closers: 0,
                overran: false,
                overrun_told: false,
            })
        });
        closing.closers += usize::from(closer);
        let closed = closing.closed.clone();
        let runner = life.runner.take();
        drop((life, state));

        self.stop_token().inspect(|stop| stop.cancel());
        wake(runner);
        // A task of its own, so that the limit holds if the job blocks or the closer leaves.
        let in_time = Deadline::new(Timer::after(grace), closed.clone().cancelled_owned());
        let watchdog = Watchdog(Arc::clone(self));
        runtime::current().spawn(async move {
            if in_time.await.is_err() {
                watchdog.0.give_up(true);
            }
        });
        Some(closed)
    }

    /// A closer stops waiting. Says whether the job overran, which the closer passes on if it
    /// `listens`; otherwise the last one to leave tells the handler.
    pub(super) fn leave(self: &Arc<Self>, listens: bool) -> bool {
        let mut life = self.life.lock();
        let closing = life.closing.as_mut().expect("a closer follows a close");
        closing.closers -= 1;
        let overran = closing.overran;
        let untold = overran && !listens && closing.closers == 0 && !closing.overrun_told;
        closing.overrun_told |= overran && listens;
        drop(life);
        if untold {
            self.report(Report::overrun(self));
        }
        overran
    }

    /// Ends a closing job without waiting any longer for its runner.
    fn give_up(self: &Arc<Self>, overran: bool) {
        let state = self.scheduler.lock();
        let mut life = self.life.lock();
        let is_open = life.place != Place::Closed;
        let Some(closing) = life.closing.as_mut().filter(|_| is_open) else {
            return;
        };
        closing.overran = overran;
        let untold = overran && closing.closers == 0;
        let verdict = closing.verdict;
        let runner = life.runner.take();
        let next = self.retire(state, life, verdict, || {
            wake(runner);
            if untold {
                self.report(Report::overrun(self));
            }
        });
        next.inspect(runner::launch);
    }

    /// Closes the job and frees its place in one step, then tells everyone outside the locks.
    fn retire(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State>,
        mut life: MutexGuard<'_, Life>,
        verdict: Verdict,
        tidy: impl FnOnce(),
    ) -> Option<Arc<Self>> {
        state.remove(&mut life);
        life.verdict = verdict;
        let unheard = life.handle_dropped.then(|| life.take_verdict());
        let (waiter, _runner) = (life.waiter.take(), life.runner.take());
        let closed = life.closing.as_ref().map(|closing| closing.closed.clone());
        drop(life);
        let moves = state.advance();
        // `idle` and `close` wait for the report, or a program could exit before it is made.
        let settles = verdict != Verdict::Value || self.extras.is_some();
        state.settling += usize::from(settles);
        let mut watchers = state.take_watchers();
        drop(state);

        self.count_end(verdict);
        let [started, admitted] = moves.map(|moved| moved.and_then(Moved::announce));
        tidy();
        if let Some(verdict) = unheard {
            self.tell_handler(verdict);
        }
        wake(waiter);
        closed.inspect(CancellationToken::cancel);
        if settles {
            let mut state = self.scheduler.lock();
            state.settling -= 1;
            watchers = state.take_watchers();
        }
        if watchers {
            self.scheduler.0.changed.notify_waiters();
        }
        started.or(admitted)
    }

    /// For a verdict that no waiter took.
    pub(super) fn tell_handler(self: &Arc<Self>, verdict: Verdict) {
        match verdict {
            Verdict::Value | Verdict::Failure => self.dispose(),
            Verdict::TimedOut => self.report(Report::failure(self, Error::Fault(Fault::TimedOut))),
            Verdict::Cancelled | Verdict::Refused => {}
        }
    }

    /// Empties the body, and reports a failure found there or a panic on the way.
    fn dispose(self: &Arc<Self>) {
        let cleared = self.in_span(|| unwind::catch(|| self.body.clear()));
        if let Some(failure) = cleared.unwrap_or_else(|panicked| Some(panicked.into())) {
            self.report(Report::failure(self, failure));
        }
    }

    fn report(&self, report: Report) {
        self.in_span(|| self.scheduler.call_exception_handler(report));
    }
}

/// If its runtime drops it early, the job must still not outlast its close.
struct Watchdog(Arc<Record>);

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.give_up(false);
    }
}
