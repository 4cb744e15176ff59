//! `once_across`. Two schedulers stand to each other as two processes do.

use std::{
    env,
    process::Command,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustix::process::Signal;
use taskwright::{CancellationToken, Scheduler, layer::SharedQuota};
use tokio::time::sleep;

use crate::{
    server::{Redis, wait_until},
    support::{HOUR, Log, SECOND, ms, settle},
};

/// The times at which runs began, and the reports, of any number of schedulers.
#[derive(Clone, Default)]
struct Seen {
    runs: Arc<Mutex<Vec<SystemTime>>>,
    reports: Arc<Mutex<Vec<String>>>,
}

impl Seen {
    fn scheduler(&self) -> Scheduler {
        let reports = Arc::clone(&self.reports);
        let report =
            move |_: &_, it: taskwright::Report| reports.lock().unwrap().push(it.to_string());
        Scheduler::builder().exception_handler(report).build()
    }

    fn job(&self) -> impl FnMut(CancellationToken) -> std::future::Ready<()> + use<> {
        let runs = Arc::clone(&self.runs);
        move |_| {
            runs.lock().unwrap().push(SystemTime::now());
            std::future::ready(())
        }
    }

    /// Returns for each run how many whole `unit`s had passed since `start`.
    fn runs_in(&self, unit: Duration, start: SystemTime) -> Vec<u64> {
        let units = |run: &SystemTime| run.duration_since(start).unwrap().div_duration_f64(unit);
        self.runs.lock().unwrap().iter().map(|run| units(run) as u64).collect()
    }

    fn reports(&self) -> Vec<String> {
        self.reports.lock().unwrap().clone()
    }
}

fn quota(redis: &Redis, name: &str) -> SharedQuota {
    SharedQuota::redis(redis.url(), name).unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_time_runs_once_and_never_early_and_a_later_process_repeats_none() {
    let (redis, seen, start) = (Redis::start(), Seen::default(), SystemTime::now());
    let run_all = || {
        let times = (1..=5).map(move |n| start + n * ms(400));
        seen.scheduler().job().once_across(quota(&redis, "report")).at_times(times, seen.job())
    };
    for job in [run_all(), run_all(), run_all()] {
        job.unwrap().await.unwrap();
    }
    run_all().unwrap().await.unwrap();
    assert_eq!((seen.runs_in(ms(400), start), seen.reports()), (vec![1, 2, 3, 4, 5], vec![]));
    let seconds: u64 = redis.query(&["TTL", "taskwright:v1:6:report:schedule"]);
    assert!(seconds > 366 * 86_400, "{seconds}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_runs_at_its_start_only_if_no_process_has_run_in_this_period() {
    let (redis, seen) = (Redis::start(), Seen::default());
    // No period of this length ends during the test.
    let period = HOUR * 24 * 365 * 40;
    for _ in 0..3 {
        let jobs = seen.scheduler();
        jobs.job().once_across(quota(&redis, "report")).every(period, seen.job()).unwrap();
        while seen.runs.lock().unwrap().is_empty() {
            sleep(ms(10)).await;
        }
        settle().await;
        assert_eq!(jobs.drain(SECOND).await.cancelled(), 0);
    }
    assert_eq!(seen.runs.lock().unwrap().len(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server and faketime"]
async fn periods_are_aligned_to_the_clock_of_redis_however_wrong_that_of_the_process() {
    const URL: &str = "SCHEDULE_URL";
    if let Ok(url) = env::var(URL) {
        let (seen, start) = (Seen::default(), SystemTime::now());
        let replicas = SharedQuota::redis(url, "report").unwrap();
        seen.scheduler().job().once_across(replicas).every(SECOND, seen.job()).unwrap();
        sleep(ms(3500)).await;
        assert!((4..=5).contains(&seen.runs_in(SECOND, start).len()));
        // The first run is at the start. The others are on Redis's seconds, which are our half seconds.
        let halves = seen.runs_in(ms(500), UNIX_EPOCH);
        return assert!(halves[1..].iter().all(|half| half % 2 == 1), "{halves:?}");
    }
    for offset in ["+60.5", "-60.5"] {
        let redis = Redis::start();
        let mut again = Command::new("faketime");
        again.args(["--exclude-monotonic", "-f", offset]).arg(env::current_exe().unwrap());
        again.args(["periods_are_aligned", "--ignored"]).env(URL, redis.url());
        let output = again.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_redis_fails_a_run_waits_and_is_reported_as_missed_when_the_next_is_due() {
    let (redis, log) = (Redis::with("maxmemory 1"), Log::with("waits-for-redis"));
    let (seen, start) = (Seen::default(), SystemTime::now());
    let times = [-9.0, -8.0, -7.0, 0.5, 1.5, 5.0]
        .map(|seconds: f64| start - 10 * SECOND + Duration::from_secs_f64(10.0 + seconds));
    let jobs = seen.scheduler();
    let job = jobs.job().name("report").once_across(quota(&redis, "waits-for-redis"));
    let job = job.at_times(times, seen.job()).unwrap();
    sleep(ms(3000)).await;
    // One report is for those that were missed at the start, and then there is one for each.
    let reports = seen.reports();
    assert_eq!(reports.len(), 3, "{reports:#?}");
    assert!(reports[0].starts_with(r#"job "report" failed: a scheduled run was missed"#));
    assert!(log.only().contains("raise Redis's maxmemory"), "{:#?}", log.lines());
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    job.await.unwrap();
    assert_eq!((seen.runs_in(SECOND, start), seen.reports().len()), (vec![3, 5], 3));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_claim_whose_reply_was_lost_still_runs_once() {
    let (redis, seen, start) = (Redis::start(), Seen::default(), SystemTime::now());
    let job = seen.scheduler();
    let job = job.job().once_across(quota(&redis, "report"));
    let job = job.at_times([start + SECOND], seen.job()).unwrap();
    sleep(ms(500)).await;
    // Redis gets the claim, but runs it only after the process has given up on the reply.
    redis.signal(Signal::STOP);
    sleep(ms(1700)).await;
    redis.signal(Signal::CONT);
    wait_until("it is claimed", || redis.query::<u32>(&["DBSIZE"]) == 1);
    job.await.unwrap();
    assert_eq!((seen.runs.lock().unwrap().len(), seen.reports()), (1, vec![]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_schedules_under_one_name_and_a_job_without_a_schedule_each_draw_a_warning() {
    let (redis, jobs) = (Redis::start(), Scheduler::new());
    let [same_name, ignored] = ["schedules_share_a_name", "`once_across` has no"].map(Log::with);
    let hourly = |name| jobs.job().once_across(quota(&redis, name)).every(HOUR, |_| async {});
    hourly("a").unwrap().close().await.unwrap();
    let _running = [hourly("a"), hourly("b")];
    same_name.assert_empty();
    hourly("a").unwrap();
    assert!(same_name.only().contains("a name of its own"));
    ignored.assert_empty();
    jobs.job().once_across(quota(&redis, "c")).try_spawn(async {}).unwrap();
    assert!(ignored.only().contains("it runs on every process"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_run_that_still_waits_for_redis_at_a_stop_is_reported_as_missed() {
    let (redis, log) = (Redis::with("maxmemory 1"), Log::with("stops-waiting"));
    let seen = Seen::default();
    let jobs = seen.scheduler();
    let job = jobs.job().once_across(quota(&redis, "stops-waiting"));
    job.at_times([SystemTime::now()], seen.job()).unwrap();
    log.wait_for("Redis failed").await;
    assert_eq!(jobs.drain(10 * SECOND).await.cancelled(), 0);
    assert!(matches!(&seen.reports()[..], [report] if report.contains("was missed")));
}
