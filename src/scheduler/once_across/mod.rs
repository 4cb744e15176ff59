//! Schedules whose times each run on one of several processes.
//!
//! Every process waits for each time and then claims it in Redis, which lets only the first one have
//! it. There is no leader and no lock, so a process that dies or starts needs no handling. Only Redis's
//! clock says whether a time has come; the local one merely estimates how long to sleep.

mod claims;

use std::{
    iter::{Peekable, successors},
    panic::Location,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use tokio_util::sync::CancellationToken;

use self::claims::Claims;
use super::{
    Job, JobBuilder, JobOutput, Scheduler,
    daemon::{CLOCK_CHECK_INTERVAL, Daemon},
};
use crate::{
    Error, Fault,
    redis_client::{Failure, SharedQuota},
    time::Moment,
    util::{Mutex, emit, unwind},
};

/// How often a run that is due tries a Redis that has failed.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// The names that the running schedules of one scheduler use.
pub(super) type ScheduleNames = Mutex<Vec<Weak<SharedQuota>>>;

impl JobBuilder<'_> {
    /// For [`at_times`](Self::at_times) and [`every`](Self::every): each scheduled time runs on at most
    /// one of the processes that use the quota's name. Give each schedule a name of its own.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # use taskwright::{Scheduler, layer::SharedQuota};
    /// # async fn send_digest() {}
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let scheduler = Scheduler::new();
    /// let replicas = SharedQuota::redis("redis://127.0.0.1:6379", "hourly-digest")?;
    /// scheduler.job().once_across(replicas).every(Duration::from_secs(3600), |_| send_digest())?;
    /// # Ok(()) }
    /// ```
    ///
    /// - **Redis's clock** decides when a time has come. The times of `every` are the multiples of its
    ///   period since 1970, so a daily job runs at midnight UTC, whatever [`after`](Self::after) says. It
    ///   runs at its start too, if no process has run in the current period.
    /// - **A run is not repeated** if it fails or its process dies, nor is its end recorded. So a run that
    ///   outlasts the next time can overlap with that one on another process. A run that was claimed
    ///   just as the daemon was stopped still starts, with its `stop` cancelled.
    /// - **A time is not run** if no process is up, unless a later one's iterator begins with it. A
    ///   process whose clock is ahead runs nothing early, but a cron iterator that starts from that clock
    ///   lacks the times in between.
    /// - **While Redis fails**, a run waits. Once the next one is due or the daemon is stopped, it is
    ///   reported to the exception handler as missed. The quota's `fallback` plays no part.
    /// - **If Redis loses its data**, a process that starts afterwards runs the current period of `every`
    ///   again. Under `at_times`, only a process that is late for a time can repeat it.
    ///
    /// Every other method ignores this option [with a warning](Self#options-that-do-not-apply).
    #[doc(alias("leader", "singleton", "distributed"))]
    pub fn once_across(mut self, quota: SharedQuota) -> Self {
        self.once_across = Some(Arc::new(quota));
        self
    }

    #[track_caller]
    pub(super) fn every_across<F: Future<Output: JobOutput> + Send + 'static>(
        mut self,
        quota: Arc<SharedQuota>,
        period: Duration,
        job: impl FnMut(CancellationToken) -> F + Send + 'static,
    ) -> Result<Job<(), Fault>, Fault> {
        self.scheduler.warn_if_name_is_taken(&quota);
        let timeout = self.timeout.take();
        self.start_daemon(timeout, move |daemon| async move {
            if !daemon.delay_is_over().await {
                return;
            }
            let mut schedule = SharedSchedule::new(daemon, Claims::new(quota, period));
            // If this fails, the local clock has to do for the first time.
            let reading = schedule.claims.read_clock().await;
            schedule.note_outcome(&reading);
            let now = schedule.claims.now();
            let since_1970 = now.duration_since(UNIX_EPOCH).unwrap_or_default();
            let into_period = (since_1970.as_nanos() % period.as_nanos()) as u64;
            let first = now - Duration::from_nanos(into_period);
            let times = successors(Some(first), move |time| time.checked_add(period));
            schedule.run(times, job).await;
        })
    }

    #[track_caller]
    pub(super) fn at_times_across<F: Future<Output: JobOutput> + Send + 'static>(
        mut self,
        quota: Arc<SharedQuota>,
        times: impl Iterator<Item = SystemTime> + Send + 'static,
        job: impl FnMut(CancellationToken) -> F + Send + 'static,
    ) -> Result<Job<(), Fault>, Fault> {
        self.scheduler.warn_if_name_is_taken(&quota);
        let timeout = self.timeout.take();
        self.start_daemon(timeout, move |daemon| async move {
            if daemon.delay_is_over().await {
                let claims = Claims::new(quota, Duration::ZERO);
                SharedSchedule::new(daemon, claims).run(times, job).await;
            }
        })
    }
}

impl Scheduler {
    /// Two schedules under one name would take each other's times, and nothing would show it.
    #[track_caller]
    fn warn_if_name_is_taken(&self, quota: &Arc<SharedQuota>) {
        let mut names = self.0.schedule_names.lock();
        names.retain(|other| other.strong_count() > 0);
        let is_same =
            |other: Arc<SharedQuota>| other.name == quota.name && other.endpoint == quota.endpoint;
        let is_taken = names.iter().filter_map(Weak::upgrade).any(is_same);
        names.push(Arc::downgrade(quota));
        drop(names);
        if is_taken {
            let location = Location::caller();
            emit!(
                warn,
                executor = self.name(),
                mistake = "schedules_share_a_name",
                quota = &*quota.name,
                %location,
                "two schedules under one `once_across` name take each other's times; give each a \
                 `SharedQuota` with a name of its own"
            );
        }
    }
}

/// One process's part in a schedule.
struct SharedSchedule {
    daemon: Daemon,
    claims: Claims,
    /// The times up to this one have been run by some process.
    served_until: SystemTime,
    is_redis_down: bool,
}

/// What came of waiting for one time.
enum Turn {
    Ours,
    Taken,
    /// Redis failed until the next time was due, or the daemon was stopped.
    Missed(Failure),
    Stopped,
}

impl SharedSchedule {
    fn new(daemon: Daemon, claims: Claims) -> Self {
        Self { daemon, claims, served_until: UNIX_EPOCH, is_redis_down: false }
    }

    async fn run<F: Future<Output: JobOutput>>(
        &mut self,
        times: impl Iterator<Item = SystemTime>,
        mut job: impl FnMut(CancellationToken) -> F,
    ) {
        let mut times = times.peekable();
        let mut missed_until = None;
        while let Some(time) = times.next() {
            if !self.daemon.wait_until(Moment::now()).await {
                return;
            }
            // One report stands for all the times that had been missed when it was made.
            let is_reported = missed_until.is_some_and(|until| is_next_due(&mut times, until));
            if time <= self.served_until || is_reported {
                continue;
            }
            missed_until = None;
            match self.wait_for_turn(time, &mut times).await {
                // Nobody else will run it now, so it runs even if the daemon has been stopped meanwhile.
                Turn::Ours => self.daemon.run_and_report(&mut job).await,
                Turn::Taken => {}
                Turn::Missed(Failure { cause, .. }) => {
                    missed_until = Some(self.claims.now());
                    let missed = format!("a scheduled run was missed, since Redis failed: {cause}");
                    self.daemon.report(Error::Task(missed));
                }
                Turn::Stopped => return,
            }
        }
    }

    /// Waits until `time` has come on Redis's clock, and some process has claimed it.
    async fn wait_for_turn(
        &mut self,
        time: SystemTime,
        later_times: &mut Peekable<impl Iterator<Item = SystemTime>>,
    ) -> Turn {
        let token = fastrand::u64(1..);
        loop {
            // It also asks long before the time, which sets its clock and shows a wrong URL early.
            let outcome = self.claims.claim(time, token).await;
            self.note_outcome(&outcome);
            let now = self.claims.now();
            let left = time.duration_since(now).unwrap_or_default();
            let wait = match &outcome {
                Ok(claim) => {
                    self.served_until = claim.served_until;
                    if claim.is_won {
                        return Turn::Ours;
                    }
                    if time <= claim.served_until {
                        return Turn::Taken;
                    }
                    left
                }
                Err(_) if !left.is_zero() => left,
                Err(failure) if is_next_due(later_times, now) => {
                    return Turn::Missed(failure.clone());
                }
                Err(_) => RETRY_INTERVAL,
            };
            if !self.daemon.wait_until(Moment::now() + wait.min(CLOCK_CHECK_INTERVAL)).await {
                return outcome
                    .err()
                    .filter(|_| left.is_zero())
                    .map_or(Turn::Stopped, Turn::Missed);
            }
        }
    }

    /// Logs the first failure of an outage, and its end.
    fn note_outcome<T>(&mut self, outcome: &Result<T, Failure>) {
        let quota = self.claims.name();
        match outcome {
            Err(Failure { cause, fix, .. }) if !self.is_redis_down => {
                emit!(warn, quota, cause, fix, "Redis failed; scheduled runs wait for it");
                // The first report of a missed run may be days away.
                unwind::print_if_no_subscriber(format_args!(
                    "the runs of the schedule {quota:?} wait, since Redis failed: {cause}"
                ));
            }
            Ok(_) if self.is_redis_down => {
                emit!(info, quota, "Redis is back; scheduled runs go on")
            }
            _ => {}
        }
        self.is_redis_down = outcome.is_err();
    }
}

fn is_next_due(times: &mut Peekable<impl Iterator<Item = SystemTime>>, now: SystemTime) -> bool {
    times.peek().is_some_and(|next| *next <= now)
}
