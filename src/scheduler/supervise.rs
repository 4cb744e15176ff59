//! Daemons that are started again when they end.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::{
    Job, JobBuilder, JobOutput, body::Outcome, daemon::Daemon, ignored_options::StartMethod,
};
use crate::{
    Backoff, Error, Fault,
    call::Signal,
    telemetry::Metric,
    time::Moment,
    util::{
        emit,
        setting::{DurationFrom, Picks, SeesRetry},
        unwind,
    },
};

const DEFAULT_HEALTHY_AFTER: Duration = Duration::from_secs(60);

/// Runs that end with `Ok` sooner than this are a hot loop, unless `healthy_after` is shorter still.
const HOT_LOOP: Duration = Duration::from_secs(1);

impl JobBuilder<'_> {
    /// Starts a daemon that is started again after each failure, as `backoff` says.
    ///
    /// ```
    /// # use taskwright::{Backoff, CancellationToken, Fault, Scheduler};
    /// # async fn consume(stop: CancellationToken) -> std::io::Result<()> { Ok(()) }
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// # let scheduler = Scheduler::new();
    /// scheduler.job().name("consumer").supervise(Backoff::default().forever(), consume)?;
    /// # Ok(()) }
    /// ```
    ///
    /// Each failure that leads to a restart is reported to the exception handler. A panic is a
    /// failure, and so is a run that is dropped at its [`timeout`](Self::timeout); the functions of
    /// `backoff` see only the job's own errors.
    ///
    /// It ends with the outcome of its last run: on success, after `stop`, or when `backoff` gives
    /// up, which is also an error event. A stop between runs ends it at once, as `Cancelled`.
    ///
    /// What has to last from one run to the next, such as a channel's receiver, goes in an
    /// `Arc<tokio::sync::Mutex<_>>` that each run locks.
    ///
    /// # Errors
    ///
    /// `Closed` after close.
    #[doc(alias = "restart")]
    #[track_caller]
    pub fn supervise<J, F, O, W, D, R>(
        mut self,
        backoff: Backoff<W, D, R>,
        mut job: J,
    ) -> Result<Job<O::Value, O::Error>, Fault>
    where
        J: FnMut(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
        W: Picks<O::Error> + Send + 'static,
        D: DurationFrom<O::Error> + Send + 'static,
        R: SeesRetry<O::Error> + Send + 'static,
    {
        self.warn_of_ignored_options(StartMethod::Supervise);
        let timeout = self.timeout.take();
        let healthy_after = self.healthy_after.unwrap_or(DEFAULT_HEALTHY_AFTER);
        let restarts_always = self.restarts_always;
        self.start_daemon(timeout, move |daemon| async move {
            let mut is_due = daemon.delay_is_over().await;
            let mut failures = 0_u32;
            while is_due {
                let began = Moment::now();
                let outcome = daemon.run_once(&mut job).await;
                if daemon.stop.is_cancelled() || (outcome.is_ok() && !restarts_always) {
                    return Outcome(Some(outcome));
                }
                let ended = Moment::now();
                let lasted = ended.since(began);
                let is_routine = outcome.is_ok() && lasted >= healthy_after.min(HOT_LOOP);
                failures = if is_routine {
                    0
                } else if lasted >= healthy_after {
                    1
                } else {
                    failures.saturating_add(1)
                };
                if failures <= 1 {
                    backoff.count_call();
                }
                let ask_backoff = || match &outcome {
                    Err(Error::Task(error)) => {
                        backoff.after_failure(failures, Some(error), Signal::NONE)
                    }
                    Ok(_) if is_routine => Some(backoff.first_wait()),
                    _ => backoff.after_failure(failures, None, Signal::NONE),
                };
                let Some(wait) = unwind::contain("retry policy", ask_backoff).flatten() else {
                    log_giving_up(&daemon, failures);
                    return Outcome(Some(outcome));
                };
                match outcome {
                    Ok(value) => drop(value),
                    Err(failure) => daemon.report(failure),
                }
                is_due = daemon.wait_until(ended + wait).await;
                if is_due && !is_routine {
                    daemon.scheduler.0.meter.count(Metric::SchedulerRestart);
                }
            }
            Outcome(None)
        })
    }

    /// For [`supervise`](Self::supervise): a run that lasts this long resets the back-off, and its
    /// count of attempts, even if it then times out. So a job that fails only after this time is
    /// never given up, as long as its back-off allows a first restart. Default: 60 s.
    ///
    /// Every method but `supervise` ignores this option [with a
    /// warning](Self#options-that-do-not-apply).
    pub fn healthy_after(mut self, duration: Duration) -> Self {
        self.healthy_after = Some(duration);
        self
    }

    /// For [`supervise`](Self::supervise): a run that ends with `Ok` before it is stopped is started
    /// again too, as a consumer whose stream has ended needs.
    ///
    /// Such a run is not reported. If it has lasted a second, or [`healthy_after`](Self::healthy_after)
    /// if that is less, it resets the back-off, is always started again after the back-off's first wait,
    /// and is no restart in the metrics. A shorter one is a hot loop, and uses up an attempt as a failure
    /// does. So the job may be given up with `Ok`.
    ///
    /// Every method but `supervise` ignores this option [with a
    /// warning](Self#options-that-do-not-apply).
    pub fn restart_always(mut self) -> Self {
        self.restarts_always = true;
        self
    }
}

/// Logs that the job will not be restarted. Its last failure may sit in a `Job` that nobody awaits,
/// so this could be the only sign.
fn log_giving_up(daemon: &Daemon, attempts: u32) {
    let executor = daemon.scheduler.name();
    let record = daemon.record();
    let job = record.name();
    let location = record.location;
    emit!(error, executor, job, attempts, %location, "a supervised job is given up");
    let name = job.map_or(record.id.to_string(), |name| format!("{name:?}"));
    unwind::print_if_no_subscriber(format_args!(
        "supervised job {name} is given up after {attempts} attempts (from {location})"
    ));
}
