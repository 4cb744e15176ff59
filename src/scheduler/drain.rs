//! Stopping a scheduler without starting the jobs that are pending.
//!
//! `drain` goes through these steps:
//! 1. It refuses new jobs, drops the pending ones, and stops the daemons that do not stop last.
//! 2. If there are daemons that stop last, it waits for all other jobs, cancels them early enough to
//!    leave those daemons their share of the time, and stops the daemons.
//! 3. It waits for all that is left, and closes the scheduler when the time is up.
//!
//! Jobs are counted as they are retired, under the scheduler's lock. So a job that ends by itself at the
//! last moment is in no count, and none is in two.

use std::{sync::Arc, time::Duration};

use super::{
    Scheduler,
    close::{Until, WaitForJobs, is_caller, outside_limit, stop_tokens},
    record::{EndReason, JobStage, JobStatus},
    state::{Phase, SchedulerState},
};
use crate::{
    call::Timed,
    time::{InlineTimer, Timer},
    util::emit,
};

/// What [`Scheduler::drain`] did not let finish. Every other job ran to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "it says whether jobs were dropped or cancelled"]
pub struct Drained {
    not_started: usize,
    cancelled: usize,
}

impl Drained {
    /// The number of pending jobs that were dropped, delayed ones included.
    pub fn not_started(&self) -> usize {
        self.not_started
    }

    /// The number of active jobs and daemons that were cancelled because the time was up, also those that
    /// answered their `stop` with an error.
    pub fn cancelled(&self) -> usize {
        self.cancelled
    }
}

/// What a scheduler keeps from the first call of `drain` on.
pub(super) struct DrainState {
    counts: Drained,
    /// Whether the time for active jobs is up.
    is_cancelling: bool,
}

impl SchedulerState {
    /// Counts a job that is about to be retired unfinished, if that is the drain's doing.
    #[cold]
    pub(super) fn count_if_drained(&mut self, job: &mut JobStatus) {
        // The spawner of a job that was never accepted gets `Closed` instead.
        let Some(drain) = self.drain.as_mut().filter(|_| job.is_accepted()) else { return };
        if job.stage < JobStage::Active {
            drain.counts.not_started += 1;
        } else if job.closing().is_some()
            && (drain.is_cancelling || self.phase == Phase::Cancelling)
        {
            // The check for `closing` leaves out a daemon that was only stopped between two runs, which
            // also ends as cancelled.
            drain.counts.cancelled += 1;
        }
    }
}

impl Scheduler {
    /// Starts no more jobs, stops the daemons, and lets the active jobs finish within `timeout`, counted
    /// from this call. Then it closes. This is for SIGTERM.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main] async fn main() {
    /// # let scheduler = taskwright::Scheduler::new();
    /// let drained = scheduler.drain(Duration::from_secs(25)).await;
    /// println!("{} not started, {} cancelled", drained.not_started(), drained.cancelled());
    /// # }
    /// ```
    ///
    /// From this call on, a new job gets `Closed`, though an active one may still use
    /// [`shield`](Self::shield). Pending jobs are dropped with a warning, and their waiters get
    /// `Cancelled`, also a waiter that is an active job. To run those too, use
    /// [`wait_and_close`](Self::wait_and_close).
    ///
    /// Jobs that are left when the time is up are closed, which can take `close_timeout` more. If there
    /// are daemons that [stop last](super::JobBuilder::stop_last), they keep the last tenth of
    /// `timeout`. The other jobs are then closed `close_timeout` before that, or halfway at the earliest.
    ///
    /// Every caller gets the counts since the first call. A job that awaits this is not waited for.
    ///
    /// # Cancel safety
    ///
    /// It begins at the call, so do not make it a branch of `select!` that may lose. If the future is
    /// dropped, the scheduler stays closed to new jobs, but nothing cancels the active ones or stops the
    /// daemons that stop last.
    #[doc(alias("shutdown", "graceful"))]
    #[must_use = "active jobs are not waited for unless this is awaited"]
    pub fn drain(&self, timeout: Duration) -> impl Future<Output = Drained> + Send + use<> {
        let stop_last_after = timeout - timeout / 10;
        let cancel_after = stop_last_after.saturating_sub(self.close_timeout()).max(timeout / 2);
        let [cancel_timer, stop_last_timer, close_timer] =
            [cancel_after, stop_last_after, timeout].map(|it| InlineTimer::after(it).on_watchdog());
        let has_last_daemons = self.begin_drain();
        let scheduler = self.clone();
        async move {
            let wait = |until| WaitForJobs::new(&scheduler, until);
            if has_last_daemons {
                if Timed::new(cancel_timer, wait(Until::OnlyLastDaemons)).await.is_none() {
                    scheduler.warn_of_timeout();
                    scheduler.cancel_all_but_last_daemons();
                    Timed::new(stop_last_timer, wait(Until::OnlyLastDaemons)).await;
                }
                scheduler.stop_last_daemons();
            }
            if Timed::new(close_timer, wait(Until::AllEndedThenRefuse)).await.is_none() {
                scheduler.warn_of_timeout();
            }
            scheduler.close_jobs();
            wait(Until::AllEnded).await;
            scheduler.lock().drain.as_ref().expect("it has begun").counts.clone()
        }
    }

    /// Does step 1. Returns whether there is a daemon that stops last.
    fn begin_drain(&self) -> bool {
        let mut state = self.lock();
        if state.phase == Phase::Open {
            state.phase = Phase::Draining;
        }
        let counts = Drained { not_started: 0, cancelled: 0 };
        state.drain.get_or_insert(DrainState { counts, is_cancelling: false });
        let (dropped, has_last_daemons) = (state.pending_count(), state.last_daemon_count > 0);
        let stops = stop_tokens(&state, false);
        let jobs = Vec::from_iter(state.jobs().cloned());
        drop(state);
        if dropped > 0 {
            emit!(warn, executor = self.name(), dropped, "draining drops pending jobs unrun");
        }
        for stop in &stops {
            stop.cancel();
        }
        for job in &jobs {
            self.close_unless_running(job);
        }
        has_last_daemons
    }

    fn cancel_all_but_last_daemons(&self) {
        let mut state = self.lock();
        state.refuse_new_jobs();
        if let Some(drain) = &mut state.drain {
            drain.is_cancelling = true;
        }
        let all = outside_limit(&state).chain(state.jobs());
        let jobs =
            Vec::from_iter(all.filter(|job| !job.stops_last() && !is_caller(job)).map(Arc::clone));
        drop(state);
        for job in &jobs {
            self.close_job(job, EndReason::Cancelled);
        }
    }

    fn stop_last_daemons(&self) {
        let mut state = self.lock();
        state.refuse_new_jobs();
        state.has_stopped_last_daemons = true;
        let stops = stop_tokens(&state, true);
        drop(state);
        for stop in &stops {
            stop.cancel();
        }
    }
}
