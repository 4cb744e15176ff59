//! "A worker with daemons" of docs/recipes.md, on the paused clock.

include!("page.rs");

use chrono::Timelike;
use tokio::time::Instant;

use super::assert_is_shown;
use crate::support::{Log, after, secs, timed};

const HOUR: u64 = 3600;

#[test]
fn it_is_the_code_of_the_page() {
    assert_is_shown("recipes.md", "rust", include_str!("page.rs"));
}

/// Runs the worker on these changes until `sigterm`. Returns its outcome, when it ended, and what it stored.
async fn run(
    changes: mpsc::Receiver<u64>,
    sigterm: Duration,
) -> (anyhow::Result<()>, Duration, Vec<String>) {
    let (store, mut stored) = mpsc::channel(1000);
    let (outcome, took) = timed(work(changes, store, after(sigterm, ()))).await;
    (outcome, took, std::iter::from_fn(|| stored.try_recv().ok()).collect())
}

#[tokio::test(start_paused = true)]
async fn at_sigterm_the_active_jobs_finish_and_are_written_and_no_more_start() {
    let (broker, changes) = mpsc::channel(1000);
    (0..1000).for_each(|user| broker.try_send(user).unwrap());
    let (outcome, took, mut stored) = run(changes, secs(9)).await;
    outcome.unwrap();
    // The test may happen to run at half past two in Berlin.
    stored.retain(|line| line.starts_with("synced"));
    assert_eq!((took, stored.len()), (secs(12), 3 * 16));
}

#[tokio::test(start_paused = true)]
async fn it_reports_every_night() {
    let (_broker, changes) = mpsc::channel(1);
    // It is stopped an hour after the third night's report.
    let third = in_berlin("30 2 * * *", Utc::now() + secs(5)).unwrap().nth(2).unwrap();
    let sigterm = third.duration_since(SystemTime::now()).unwrap() + secs(HOUR);
    let (outcome, _, stored) = run(changes, sigterm).await;
    outcome.unwrap();
    assert_eq!(stored[..3], ["good morning"; 3]);
}

#[tokio::test(start_paused = true)]
async fn it_ends_with_the_cause_if_its_queue_keeps_closing() {
    let (broker, changes) = mpsc::channel(1);
    drop(broker);
    let (outcome, ..) = run(changes, secs(HOUR)).await;
    let error = format!("{:#}", outcome.unwrap_err());
    assert_eq!(error, "the consumer was given up: its stream keeps ending");
}

#[tokio::test(start_paused = true)]
async fn it_ends_with_the_cause_if_its_store_fails() {
    let ((broker, changes), (store, stored)) = (mpsc::channel(1), mpsc::channel(1));
    broker.try_send(7).unwrap();
    drop(stored);
    let error = work(changes, store, after(secs(HOUR), ())).await.unwrap_err();
    assert_eq!(format!("{error:#}"), "the writer failed: channel closed");
}

/// Runs the recipe's schedule for `hours` from `start`, and returns the time in Berlin of each run.
async fn runs(line: &str, start: &str, hours: u64) -> Vec<DateTime<chrono_tz::Tz>> {
    let start: DateTime<Utc> = start.parse().unwrap();
    let (now, began, runs) = (SystemTime::now(), Instant::now(), Log::new());
    // The scheduler's wall clock is the real one, so the times are moved to the present.
    let from_now = move |time: SystemTime| now + time.duration_since(start.into()).unwrap();
    let (jobs, log) = (Scheduler::new(), runs.clone());
    let note = move |_| {
        // The paused clock and the real one differ by the test's own time, so this rounds to a minute.
        let at = (start + began.elapsed() + secs(30)).with_second(0).unwrap();
        log.push(at.with_nanosecond(0).unwrap().with_timezone(&chrono_tz::Europe::Berlin));
        async {}
    };
    jobs.job().at_times(in_berlin(line, start).unwrap().map(from_now), note).unwrap();
    after(secs(hours * HOUR + 60), ()).await;
    jobs.close().await;
    runs.get()
}

#[tokio::test(start_paused = true)]
async fn a_nightly_job_runs_once_on_the_nights_when_the_clocks_change() {
    for (start, expected) in [
        ("2026-03-27T12:00:00Z", ["28 02:30 CET", "29 03:00 CEST", "30 02:30 CEST"]),
        ("2026-10-23T12:00:00Z", ["24 02:30 CEST", "25 02:30 CEST", "26 02:30 CET"]),
    ] {
        let runs = runs("30 2 * * *", start, 72).await;
        let runs = Vec::from_iter(runs.iter().map(|run| run.format("%d %H:%M %Z").to_string()));
        assert_eq!(runs, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_every_5_minutes_keeps_its_pace_through_both_changes() {
    for start in ["2026-03-28T22:00:00Z", "2026-10-24T22:00:00Z"] {
        let runs = runs("*/5 * * * *", start, 6).await;
        assert_eq!(runs.len(), 6 * 12);
        assert!(runs.windows(2).all(|pair| (pair[1] - pair[0]).num_minutes() == 5), "{runs:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn days_1_to_5_are_monday_to_friday() {
    let runs = runs("0 9 * * 1-5", "2026-06-06T00:00:00Z", 7 * 24).await;
    let days = Vec::from_iter(runs.iter().map(|run| run.format("%a").to_string()));
    assert_eq!(days, ["Mon", "Tue", "Wed", "Thu", "Fri"]);
}
