//! Jobs that run until they are stopped: once, or on a schedule.

use std::{
    mem,
    panic::Location,
    sync::{Arc, OnceLock, Weak},
    time::{Duration, SystemTime},
};

use tokio_util::sync::CancellationToken;

use super::{
    Job, JobBuilder, JobOutput, Report, Scheduler,
    body::{IntoOutcome, Outcome, boxed},
    ignored_options::StartMethod,
    record::Record,
    state::SpawnMode,
};
use crate::{
    BoxError, Error, Fault,
    call::Timed,
    time::{InlineTimer, Moment, Timer, WallClock},
    util::{coop::requeue, emit, unwind},
};

/// The longest that a suspend or a jump of the wall clock goes unnoticed.
pub(super) const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// A daemon runs outside the limit and the counts, and `idle` does not wait for it. Its key only
/// labels it in a snapshot, and a priority is ignored [with a
/// warning](Self#options-that-do-not-apply).
///
/// `drain` and `wait_and_close` cancel a daemon's `stop` as they begin, and give the daemon their whole
/// time to finish. Closing the daemon cancels `stop` too, and allows it `close_timeout`.
impl JobBuilder<'_> {
    /// Starts a job that runs until it is stopped, now or [`after`](Self::after) a delay.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::{Fault, Scheduler};
    /// # async fn flush() {}
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let scheduler = Scheduler::new();
    /// scheduler.job().daemon(|stop| async move {
    ///     stop.cancelled().await;
    ///     flush().await;
    /// })?;
    /// scheduler.wait_and_close(Duration::from_secs(30)).await?; // returns at once
    /// # Ok(()) }
    /// ```
    ///
    /// If it is stopped during its delay, it never starts, and its waiter gets `Cancelled`.
    ///
    /// # Errors
    ///
    /// `Closed` after close.
    #[track_caller]
    pub fn daemon<J, F, O>(mut self, job: J) -> Result<Job<O::Value, O::Error>, Fault>
    where
        J: FnOnce(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.warn_of_ignored_options(StartMethod::Daemon);
        // A daemon is active during its delay, so the job's timeout has to cover the delay too.
        self.timeout = self.timeout.map(|timeout| timeout.saturating_add(self.delay));
        self.start_daemon(None, |daemon| async move {
            if !daemon.delay_is_over().await {
                return Outcome(None);
            }
            job(daemon.stop).await.into_outcome()
        })
    }

    /// Starts a daemon that runs `job` now, or [`after`](Self::after) a delay, and then at each
    /// multiple of `period` from that start.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use taskwright::{Fault, Scheduler};
    /// # async fn refresh() -> std::io::Result<()> { Ok(()) }
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// # let scheduler = Scheduler::new();
    /// scheduler.job().name("refresh").every(Duration::from_secs(60), |_stop| refresh())?;
    /// # Ok(()) }
    /// ```
    ///
    /// Runs never overlap. After an overrun or a stall there is one run at once, and then the
    /// schedule goes on as before. A run that fails, panics or is dropped at its
    /// [`timeout`](Self::timeout) is reported to the exception handler, and ends nothing. A stop
    /// between runs ends the job at once.
    ///
    /// tokio's clock stands still while the machine is suspended, so the runs slip by that time.
    /// Those of [`at_times`](Self::at_times) do not.
    ///
    /// # Errors
    ///
    /// `Closed` after close.
    ///
    /// # Panics
    ///
    /// If `period` is 0.
    #[doc(alias("interval", "periodic"))]
    #[track_caller]
    pub fn every<J, F, O>(mut self, period: Duration, mut job: J) -> Result<Job<(), Fault>, Fault>
    where
        J: FnMut(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        assert!(!period.is_zero(), "every needs a period longer than 0, got {period:?}");
        self.warn_of_ignored_options(StartMethod::Every);
        #[cfg(feature = "redis")]
        if let Some(quota) = self.once_across.take() {
            return self.every_across(quota, period, job);
        }
        let timeout = self.timeout.take();
        self.start_daemon(timeout, move |daemon| async move {
            let mut is_due = daemon.delay_is_over().await;
            while is_due {
                let began = Moment::now();
                daemon.run_and_report(&mut job).await;
                // The next run is due at the first multiple of `period` after this run began. If
                // that has passed, it starts at once and replaces all the runs that were missed.
                let into_period = began.since(daemon.start).as_nanos() % period.as_nanos();
                is_due = daemon
                    .wait_until(began - Duration::from_nanos(into_period as u64) + period)
                    .await;
            }
        })
    }

    /// Starts a daemon that runs `job` at each of `times` on the wall clock, and ends after the last.
    /// A cron crate can give those times; `croner` gets the changes of the clock right.
    ///
    /// ```
    /// # use std::time::SystemTime;
    /// # async fn report() {}
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let scheduler = taskwright::Scheduler::new();
    /// let nightly: croner::Cron = "30 2 * * *".parse()?;
    /// let now = chrono::Utc::now().with_timezone(&chrono_tz::Europe::Berlin);
    /// let times = nightly.iter_after(now).map(SystemTime::from);
    /// scheduler.job().name("report").at_times(times, |_stop| report())?;
    /// # Ok(()) }
    /// ```
    ///
    /// A time that is out of order is skipped, with one warning. One run replaces all that have passed when it begins: at the
    /// start, or after an overrun, a suspend or a jump of the clock, which it notices within a minute.
    /// It never runs twice for one time, even if the clock is set back. Failures, timeouts and stops
    /// are as for [`every`](Self::every). tokio's paused clock drives it too.
    ///
    /// # Errors
    ///
    /// `Closed` after close.
    #[doc(alias = "cron")]
    #[track_caller]
    pub fn at_times<I, J, F, O>(mut self, times: I, mut job: J) -> Result<Job<(), Fault>, Fault>
    where
        I: IntoIterator<Item = SystemTime, IntoIter: Send + 'static>,
        J: FnMut(CancellationToken) -> F + Send + 'static,
        F: Future<Output = O> + Send + 'static,
        O: JobOutput,
    {
        self.warn_of_ignored_options(StartMethod::AtTimes);
        let times = warn_if_out_of_order(times.into_iter(), self.scheduler);
        #[cfg(feature = "redis")]
        if let Some(quota) = self.once_across.take() {
            return self.at_times_across(quota, times, job);
        }
        let timeout = self.timeout.take();
        self.start_daemon(timeout, move |daemon| async move {
            let clock = WallClock::new();
            let mut served_until = None;
            if !daemon.delay_is_over().await {
                return;
            }
            for time in times {
                if !daemon.wait_for_clock(&clock, time).await {
                    return;
                }
                // A run covers every time that has passed when it begins, so those are skipped.
                if served_until < Some(time) {
                    served_until = Some(clock.now().max(time));
                    daemon.run_and_report(&mut job).await;
                }
            }
        })
    }

    /// For a daemon that serves the others, such as a writer or a heartbeat: `drain` and
    /// `wait_and_close` cancel its `stop` only once all jobs and all other daemons have ended.
    ///
    /// ```
    /// # use taskwright::{Fault, Scheduler};
    /// # async fn write(result: u32) {}
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// # let scheduler = Scheduler::new();
    /// let (results, mut inbox) = tokio::sync::mpsc::channel(100);
    /// scheduler.job().stop_last().daemon(|stop| async move {
    ///     while let Some(Some(result)) = stop.run_until_cancelled(inbox.recv()).await {
    ///         write(result).await;
    ///     }
    ///     // Stopped, but some results may still be in the channel.
    ///     while let Ok(result) = inbox.try_recv() {
    ///         write(result).await;
    ///     }
    /// })?;
    /// # Ok(()) }
    /// ```
    ///
    /// Those that stop last stop together, and from then on the scheduler refuses new jobs. `drain`
    /// keeps a tenth of its time for them. When the time of `wait_and_close` is up, and at `close`, they
    /// are closed side by side with all other jobs.
    ///
    /// A job that is not a daemon ignores this option [with a
    /// warning](Self#options-that-do-not-apply).
    pub fn stop_last(mut self) -> Self {
        self.stops_last = true;
        self
    }

    /// Starts a daemon whose future `body` makes. `run_timeout` bounds each `Daemon::run_once`.
    ///
    /// The future waits out the delay by itself, so the scheduler does not treat it as a delayed
    /// job.
    #[track_caller]
    pub(super) fn start_daemon<F, O>(
        mut self,
        run_timeout: Option<Duration>,
        body: impl FnOnce(Daemon) -> F,
    ) -> Result<Job<O::Value, O::Error>, Fault>
    where
        F: Future<Output = O> + Send + 'static,
        O: IntoOutcome,
    {
        let record = Arc::new(OnceLock::new());
        let delay = mem::take(&mut self.delay);
        let daemon = Daemon {
            scheduler: self.scheduler.clone(),
            record: Arc::clone(&record),
            stop: self.stop.insert(CancellationToken::new()).clone(),
            start: self.scheduler.now() + delay,
            is_delayed: !delay.is_zero(),
            run_timeout,
        };
        let (job, admitted) = self.admit(body(daemon), SpawnMode::Daemon, |made| {
            record.get_or_init(|| Arc::downgrade(made));
        });
        admitted.map(|_| job)
    }
}

/// Passes the times on, and warns at the first that is earlier than the one before it.
#[track_caller]
fn warn_if_out_of_order<I: Iterator<Item = SystemTime>>(
    times: I,
    scheduler: &Scheduler,
) -> impl Iterator<Item = SystemTime> + use<I> {
    let (executor, location) = (scheduler.name().to_owned(), Location::caller());
    let mut previous = None;
    let mut has_warned = false;
    times.inspect(move |time| {
        if previous.replace(*time) > Some(*time) && !mem::replace(&mut has_warned, true) {
            emit!(
                warn,
                executor,
                mistake = "times_out_of_order",
                %location,
                "`at_times` skips a time that is earlier than the one before it; sort the times, or \
                 use a cron crate that handles changes of the clock, such as `croner`"
            );
        }
    })
}

/// The context that a daemon's future runs with.
pub(super) struct Daemon {
    pub(super) scheduler: Scheduler,
    /// The daemon's own record, for reports. It is set after the future is made, and is weak
    /// because the record owns the future.
    record: Arc<OnceLock<Weak<Record>>>,
    pub(super) stop: CancellationToken,
    /// The time at which the first run is due.
    start: Moment,
    is_delayed: bool,
    run_timeout: Option<Duration>,
}

impl Daemon {
    /// Waits for the initial delay, and returns false if the daemon is stopped first.
    ///
    /// A daemon with no delay starts even if it is stopped already, since it may have work to
    /// finish.
    pub(super) async fn delay_is_over(&self) -> bool {
        !self.is_delayed || self.wait_until(self.start).await
    }

    /// Waits until `due`, and returns false if the daemon is stopped first.
    pub(super) async fn wait_until(&self, due: Moment) -> bool {
        if due <= Moment::now() {
            // Runs that follow each other at once must still let other tasks run.
            requeue().await;
        } else {
            Timed::new(InlineTimer::at(due.to_instant()), self.stop.cancelled()).await;
        }
        !self.stop.is_cancelled()
    }

    /// Waits until the wall clock shows `time`, and returns false if the daemon is stopped first.
    async fn wait_for_clock(&self, clock: &WallClock, time: SystemTime) -> bool {
        let mut wait = Duration::ZERO;
        while self.wait_until(Moment::now() + wait).await {
            let Some(left) = clock.until(time) else { return true };
            wait = left.min(CLOCK_CHECK_INTERVAL);
        }
        false
    }

    pub(super) async fn run_and_report<F: Future<Output: JobOutput>>(
        &self,
        job: &mut impl FnMut(CancellationToken) -> F,
    ) {
        if let Err(failure) = self.run_once(job).await {
            self.report(failure);
        }
    }

    /// Runs `job` once, and turns a panic or the run's timeout into an error.
    pub(super) async fn run_once<F: Future<Output = O>, O: JobOutput>(
        &self,
        job: &mut impl FnMut(CancellationToken) -> F,
    ) -> Result<O::Value, Error<O::Error>> {
        let timer = self.run_timeout.map_or_else(|| InlineTimer::at(None), InlineTimer::after);
        // The run gets a child token, so that a run which cancels its token does not end the
        // daemon.
        let run = async { job(self.stop.child_token()).await.into_result() };
        unwind::catch_async(Timed::new(timer, run))
            .await?
            .ok_or(Fault::TimedOut)?
            .map_err(Error::Task)
    }

    pub(super) fn record(&self) -> Arc<Record> {
        self.record.get().and_then(Weak::upgrade).expect("its runner holds it")
    }

    pub(super) fn report<E: Into<BoxError>>(&self, failure: Error<E>) {
        self.scheduler.report(&self.record(), |job| Report::failure(job, boxed(failure)));
    }
}
