use std::{
    future::ready,
    sync::Arc,
    time::{Duration, SystemTime},
};

use taskwright::{Backoff, CancellationToken, Fault};
use tokio::time::Instant;

use super::*;

/// The millisecond at which each run starts.
#[derive(Clone)]
struct Runs(Instant, Log<u64>);

impl Runs {
    fn new() -> Self {
        Self(Instant::now(), Log::new())
    }

    /// A job whose runs, numbered from 1, are those of `run`.
    fn job<F, R>(&self, run: R) -> impl FnMut(CancellationToken) -> F + use<F, R>
    where
        R: Fn(u32) -> F,
    {
        let Self(began, log) = self.clone();
        move |_| {
            log.push(began.elapsed().as_millis() as u64);
            run(log.get().len() as u32)
        }
    }

    fn get(&self) -> Vec<u64> {
        self.1.get()
    }
}

async fn until_stopped(stop: CancellationToken, clean_up: Duration) -> Outcome {
    stop.cancelled().await;
    after(clean_up, Ok(1)).await
}

#[tokio::test(start_paused = true)]
async fn a_daemon_is_outside_limit_and_counts_and_has_the_whole_time_to_stop() {
    let (scheduler, reports) = limited(0);
    let daemon = scheduler.job().daemon(|stop| until_stopped(stop, secs(20))).unwrap();
    scheduler.idle().await;
    assert_eq!((scheduler.len(), scheduler.jobs().len(), daemon.is_active()), (0, 0, true));
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), secs(20)));
    assert_eq!((daemon.await, reports.get()), (Ok(1), vec![]));
    assert_eq!(scheduler.job().daemon(|_| async {}).err(), Some(Fault::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_daemon_that_ignores_its_stop_is_closed_as_any_job() {
    let (scheduler, reports) = limited(1);
    let daemon = scheduler.job().daemon(|_| never()).unwrap();
    assert_eq!(timed(scheduler.wait_and_close(secs(3))).await, (Err(Fault::TimedOut), ms(3100)));
    assert_eq!((daemon.await, reports.get()), (fault(Fault::Cancelled), vec![overran()]));
}

#[tokio::test(start_paused = true)]
async fn a_daemon_that_comes_during_wait_and_close_is_stopped_at_once() {
    let scheduler = Scheduler::new();
    let spawner = scheduler.clone();
    let start = move || spawner.job().daemon(|stop| until_stopped(stop, ms(0)));
    scheduler.spawn(async { (after(secs(1), start).await)() }).await.unwrap();
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), secs(1)));

    let scheduler = Scheduler::new();
    drop(scheduler.wait_and_close(secs(30)));
    let later = scheduler.job().daemon(|stop| until_stopped(stop, ms(0))).unwrap();
    settle().await;
    assert!(later.is_active());
}

#[tokio::test(start_paused = true)]
async fn a_delayed_daemon_starts_late_or_never_and_its_timeout_counts_from_then() {
    let (scheduler, runs) = (Scheduler::new(), Runs::new());
    let delayed = |seconds| {
        scheduler.job().after(secs(seconds)).timeout(secs(1)).daemon(runs.job(|_| never())).unwrap()
    };
    let [soon, late] = [2, 60].map(delayed);
    assert_eq!(timed(soon).await, (fault(Fault::TimedOut), ms(3100)));
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), ms(0)));
    assert_eq!((late.await, runs.get()), (fault(Fault::Cancelled), vec![2000]));
}

#[tokio::test(start_paused = true)]
async fn every_keeps_to_its_grid_and_runs_once_after_an_overrun() {
    let (scheduler, runs) = (Scheduler::new(), Runs::new());
    let job = runs.job(|run| after(ms(if run == 2 { 3500 } else { 100 }), ()));
    let periodic = scheduler.job().after(ms(200)).every(secs(1), job).unwrap();
    after(ms(6500), ()).await;
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), ms(0)));
    assert_eq!((runs.get(), periodic.await), (vec![200, 1200, 4700, 5200, 6200], Ok(())));
}

#[tokio::test(start_paused = true)]
async fn after_sleeping_through_a_thousand_periods_there_is_one_run() {
    let (scheduler, runs) = (Scheduler::new(), Runs::new());
    scheduler.job().every(secs(1), runs.job(|_| ready(()))).unwrap();
    settle().await;
    tokio::time::advance(ms(1_000_299)).await;
    after(secs(2), ()).await;
    assert_eq!(runs.get(), [0, 1_000_300, 1_001_000, 1_002_000]);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_fails_panics_or_times_out_is_reported_and_the_schedule_goes_on() {
    let ((scheduler, reports), runs) = (limited(1), Runs::new());
    let job = runs.job(|run| {
        assert_ne!(run, 2, "in the closure");
        after(
            ms(if run == 3 { 5000 } else { 0 }),
            if run == 1 { Err(Oops::Task(1)) } else { Ok(run) },
        )
    });
    scheduler.job().timeout(ms(500)).every(secs(1), job).unwrap();
    after(ms(3500), ()).await;
    let kinds = Vec::from_iter(reports.get().into_iter().map(|(kind, _)| kind));
    assert_eq!(kinds, [ReportKind::Failed, ReportKind::Panicked, ReportKind::Failed]);
    assert_eq!((runs.get(), &*reports.get()[2].1), (vec![0, 1000, 2000, 3000], "timed out"));
    assert!(
        panic_of(|| scheduler.job().every(ms(0), |_| async {}))
            .contains("period longer than 0, got 0ns")
    );
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_fails_once_a_day_restarts_after_the_first_wait_each_time() {
    const DAY: u64 = 86_400_000;
    let ((scheduler, reports), runs) = (limited(1), Runs::new());
    let job = runs.job(|run| after(ms(DAY), if run < 6 { Err(Oops::Task(run)) } else { Ok(run) }));
    assert_eq!(scheduler.job().supervise(Backoff::default(), job).unwrap().await, Ok(6));
    assert_eq!(runs.get(), Vec::from_iter((0..6).map(|day| day * (DAY + 1000))));
    assert_eq!(reports.get(), [1, 2, 3, 4, 5].map(failed));
}

#[tokio::test(start_paused = true)]
async fn one_that_fails_at_once_waits_longer_each_time_and_gives_up_with_its_policy() {
    for keeps_handle in [true, false] {
        let ((scheduler, reports), runs) = (limited(1), Runs::new());
        let job = runs.job(|run| ready(Outcome::<()>::Err(Oops::Task(run))));
        let supervised = scheduler
            .job()
            .supervise(Backoff::default().max_attempts(4), job)
            .ok()
            .filter(|_| keeps_handle);
        after(secs(600), ()).await;
        assert_eq!(runs.get(), [0, 1000, 3000, 7000]);
        if let Some(supervised) = supervised {
            assert_eq!(supervised.await, Err(Oops::Task(4)));
        }
        assert_eq!(reports.get(), Vec::from_iter((1..=4 - u32::from(keeps_handle)).map(failed)));
    }
}

#[tokio::test(start_paused = true)]
async fn panics_and_timeouts_restart_it_and_when_sees_only_its_own_errors() {
    let ((scheduler, reports), runs) = (limited(1), Runs::new());
    let job = runs.job(|run| async move {
        assert_ne!(run, 1);
        after(secs(if run == 2 { 99 } else { 0 }), Err::<(), _>("fatal")).await
    });
    let backoff = Backoff::default().forever().when(|error: &&str| *error != "fatal");
    scheduler.job().timeout(secs(5)).healthy_after(secs(5)).supervise(backoff, job).unwrap();
    after(secs(600), ()).await;
    assert_eq!((runs.get(), reports.get().len()), (vec![0, 1000, 7000], 3));
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_the_wait_at_once_and_restarts_nothing() {
    let (scheduler, reports) = limited(1);
    let forever = || Backoff::default().forever();
    let waiting = scheduler.job().supervise(forever(), |_| fail_after(0, 1)).unwrap();
    let failing_late = scheduler.job().supervise(forever(), async |stop| {
        stop.cancelled().await;
        fail_after(0, 2).await
    });
    settle().await;
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), ms(0)));
    assert_eq!(
        (waiting.await, failing_late.unwrap().await),
        (fault(Fault::Cancelled), Err(Oops::Task(2)))
    );
    assert_eq!(reports.get(), [failed(1)]);
}

#[tokio::test]
async fn restarts_with_no_wait_let_other_tasks_run() {
    let (scheduler, _) = limited(1);
    let backoff = Backoff::default().forever().sleep(ms(0));
    scheduler.job().supervise(backoff, |_| ready(Err::<(), _>("again"))).unwrap();
    after(ms(5), ()).await;
    assert_eq!(scheduler.wait_and_close(secs(30)).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn one_wait_and_close_ends_a_consumer_and_a_periodic_job_and_waits_for_twenty_jobs() {
    let ((scheduler, reports), done) = (limited(4), Count::default());
    let (sender, receiver) = tokio::sync::mpsc::unbounded_channel();
    (0..20).for_each(|_| sender.send(done.clone()).unwrap());
    let (spawner, receiver) = (scheduler.clone(), Arc::new(tokio::sync::Mutex::new(receiver)));
    let consumer = move |stop: CancellationToken| {
        let (spawner, receiver) = (spawner.clone(), Arc::clone(&receiver));
        async move {
            let mut receiver = receiver.lock().await;
            while let Some(Some(done)) = stop.run_until_cancelled(receiver.recv()).await {
                spawner.spawn(async move { _ = after(secs(1), done).await.hit() }).await?;
            }
            Outcome::Ok(())
        }
    };
    scheduler.job().supervise(Backoff::default().forever(), consumer).unwrap();
    scheduler.job().every(secs(60), |_| async {}).unwrap();
    settle().await;
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Ok(()), ms(4999)));
    assert_eq!((done.get(), reports.get()), (20, vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_daemon_that_stops_last_outlives_the_jobs_and_the_other_daemons() {
    // The seconds of a job, of a delayed one, and of a daemon's clean-up.
    for (job, delayed, daemon, outcome) in
        [(9, 1, 1, Ok(())), (1, 9, 1, Ok(())), (1, 1, 9, Ok(())), (9, 99, 1, Err(Fault::TimedOut))]
    {
        let scheduler = Scheduler::new();
        let writer =
            scheduler.job().stop_last().daemon(|stop| until_stopped(stop, secs(2))).unwrap();
        scheduler.try_spawn(after(secs(job), ())).unwrap();
        scheduler.job().after(secs(delayed)).try_spawn(async {}).unwrap();
        scheduler.job().daemon(move |stop| until_stopped(stop, secs(daemon))).unwrap();
        assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (outcome, secs(11)));
        assert_eq!(writer.await, Ok(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_heartbeat_that_stops_last_goes_on_until_the_time_is_up() {
    let (scheduler, runs) = (Scheduler::new(), Runs::new());
    scheduler.job().stop_last().every(secs(2), runs.job(|_| ready(()))).unwrap();
    scheduler.try_spawn(never()).unwrap();
    assert_eq!(timed(scheduler.wait_and_close(secs(5))).await, (Err(Fault::TimedOut), secs(5)));
    assert_eq!(runs.get(), [0, 2000, 4000]);
}

#[tokio::test(start_paused = true)]
async fn restart_always_restarts_after_ok_with_the_back_off_and_reports_only_failures() {
    let ((scheduler, reports), runs) = (limited(1), Runs::new());
    // The third run is long enough to reset the back-off.
    let run = runs.job(|n| {
        after(secs(if n == 3 { 60 } else { 0 }), if n == 2 { Err(Oops::Task(n)) } else { Ok(n) })
    });
    let job = scheduler.job().restart_always().supervise(Backoff::default(), run).unwrap();
    assert_eq!(job.await, Ok(6));
    assert_eq!(runs.get(), [0, 1000, 3000, 64_000, 65_000, 67_000]);
    assert_eq!(reports.get(), [failed(2)]);

    let consumer = |stop| until_stopped(stop, secs(1));
    let job =
        scheduler.job().restart_always().supervise(Backoff::default().forever(), consumer).unwrap();
    assert_eq!(timed(scheduler.wait_and_close(secs(9))).await, (Ok(()), secs(1)));
    assert_eq!(job.await, Ok(1));
}

/// Each so many seconds from now.
fn times(seconds: impl IntoIterator<Item = i64>) -> impl Iterator<Item = SystemTime> {
    let (now, span) = (SystemTime::now(), |seconds: i64| secs(seconds.unsigned_abs()));
    seconds.into_iter().map(move |n| if n < 0 { now - span(n) } else { now + span(n) })
}

impl Runs {
    /// To the nearest, since real time passes between a test's reading of the wall clock and the job's.
    fn minutes(&self) -> Vec<u64> {
        self.get().iter().map(|millis| (millis + 30_000) / 60_000).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn at_times_runs_at_each_time_reports_failures_and_ends_after_the_last() {
    let ((scheduler, reports), runs) = (limited(0), Runs::new());
    let job = scheduler.job().timeout(secs(5));
    let job = job.at_times(
        times([60, 600, 86_400]),
        runs.job(|n| fail_after(if n == 2 { 9 } else { 1 }, n)),
    );
    assert_eq!(job.unwrap().await, Ok(()));
    let timed_out = (ReportKind::Failed, Fault::TimedOut.to_string());
    assert_eq!(
        (runs.minutes(), reports.get()),
        (vec![1, 10, 1440], vec![failed(1), timed_out, failed(3)])
    );
}

#[tokio::test(start_paused = true)]
async fn one_run_stands_for_all_times_that_have_passed_and_none_runs_twice() {
    let (scheduler, runs) = (Scheduler::new(), Runs::new());
    let minutes = [-9, -8, 2, 2, 1, 3, 4, 5, 20];
    let run = runs.job(|n| after(secs(if n == 2 { 600 } else { 0 }), ()));
    scheduler.job().at_times(times(minutes.map(|n| n * 60)), run).unwrap().await.unwrap();
    assert_eq!(runs.minutes(), [0, 2, 12, 20]);
}

#[tokio::test(start_paused = true)]
async fn at_times_stops_at_once_while_it_waits_or_skips_times_without_end() {
    for seconds in [3600, -1] {
        let (scheduler, runs) = (Scheduler::new(), Runs::new());
        scheduler
            .job()
            .at_times(times(std::iter::repeat(seconds)), runs.job(|_| ready(())))
            .unwrap();
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        assert_eq!(timed(scheduler.wait_and_close(secs(9))).await, (Ok(()), secs(0)));
        assert_eq!(runs.get().len(), usize::from(seconds < 0));
    }
}

#[tokio::test(start_paused = true)]
async fn no_job_is_accepted_once_the_daemon_that_stops_last_is_stopped() {
    let scheduler = Scheduler::new();
    scheduler.job().stop_last().daemon(|stop| until_stopped(stop, secs(2))).unwrap();
    let closing = tokio::spawn(scheduler.wait_and_close(secs(30)));
    after(secs(1), ()).await;
    assert_eq!(scheduler.try_spawn(async {}).err(), Some(Fault::Closed));
    assert_eq!(closing.await.unwrap(), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn under_restart_always_healthy_runs_of_5_s_use_up_no_attempts() {
    for backoff in [Backoff::default(), Backoff::default().max_attempts(1)] {
        let (scheduler, runs) = (Scheduler::new(), Runs::new());
        let run = runs.job(|_| after(secs(5), ()));
        let job = scheduler.job().restart_always().supervise(backoff, run).unwrap();
        after(secs(59), ()).await;
        assert_eq!(runs.get(), Vec::from_iter((0..10).map(|n| n * 6000)));
        assert!(job.is_active());
    }
}

#[tokio::test(start_paused = true)]
#[cfg(unix)]
async fn daemons_that_stop_last_and_end_one_by_one_take_linear_time() {
    // This is the thread's own processor time, so a busy machine does not count.
    fn cpu_time() -> std::time::Duration {
        rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap()
    }
    let close = async |daemons: u64| {
        let scheduler = Scheduler::new();
        for (n, stops_last) in (0..daemons).flat_map(|n| [(n, true), (n, false)]) {
            let job = if stops_last { scheduler.job().stop_last() } else { scheduler.job() };
            job.daemon(move |stop| until_stopped(stop, ms(n))).unwrap();
        }
        let began = cpu_time();
        scheduler.wait_and_close(secs(60)).await.unwrap();
        cpu_time() - began
    };
    // Twenty times as many take twenty times as long, or four hundred times if it is quadratic.
    let (few, many) = (close(500).await, close(10_000).await);
    assert!(many < 120 * few, "{few:?} and {many:?}");
}

#[tokio::test(start_paused = true)]
async fn at_times_warns_once_of_times_that_are_out_of_order() {
    for (seconds, warnings) in [([60, 120, 120, 180], 0), ([120, 60, 240, 180], 1)] {
        let events = Events::capture();
        Scheduler::new().job().at_times(times(seconds), |_| async {}).unwrap().await.unwrap();
        events.assert_count(warnings, &["WARN", "times_out_of_order"]);
    }
}
