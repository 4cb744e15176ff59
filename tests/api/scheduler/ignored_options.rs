//! The warning for a job option that has no effect on the method that starts the job.

use std::{future::ready, time::SystemTime};

use taskwright::{Backoff, scheduler::JobBuilder};

use super::*;

const MISTAKE: &str = r#"mistake="ignored_job_option""#;

const JOB_METHODS: [&str; 4] = ["spawn", "try_spawn", "spawn_with", "spawn_unique"];
const DAEMON_METHODS: [&str; 4] = ["daemon", "every", "at_times", "supervise"];
const OPTIONS: [&str; 8] =
    ["name", "timeout", "key", "after", "priority", "stop_last", "healthy_after", "restart_always"];

fn set<'a>(job: JobBuilder<'a>, option: &str) -> JobBuilder<'a> {
    match option {
        "name" => job.name("job"),
        "timeout" => job.timeout(secs(5)),
        "key" => job.key(7),
        "after" => job.after(secs(1)),
        "priority" => job.priority(1),
        "stop_last" => job.stop_last(),
        // This is the default, and setting it is a mistake all the same.
        "healthy_after" => job.healthy_after(secs(60)),
        "restart_always" => job.restart_always(),
        _ => unreachable!("no option is named {option}"),
    }
}

async fn start(job: JobBuilder<'_>, method: &str) {
    let run = |_stop| ready(());
    let started = match method {
        "spawn" => job.spawn(ready(())).await.map(drop),
        "try_spawn" => job.try_spawn(ready(())).map(drop),
        "spawn_with" => job.spawn_with(run).await.map(drop),
        "spawn_unique" => job.key(7).spawn_unique(ready(())).await.map(drop),
        "daemon" => job.daemon(run).map(drop),
        "every" => job.every(secs(1), run).map(drop),
        "at_times" => job.at_times([SystemTime::UNIX_EPOCH], run).map(drop),
        "supervise" => job.supervise(Backoff::default().forever(), run).map(drop),
        _ => unreachable!("no method is named {method}"),
    };
    started.unwrap();
}

fn applies(option: &str, method: &str) -> bool {
    match option {
        "priority" => JOB_METHODS.contains(&method),
        "stop_last" => DAEMON_METHODS.contains(&method),
        "healthy_after" | "restart_always" => method == "supervise",
        _ => true,
    }
}

fn methods() -> impl Iterator<Item = &'static str> {
    JOB_METHODS.into_iter().chain(DAEMON_METHODS)
}

#[tokio::test(start_paused = true)]
async fn each_ignored_option_draws_one_warning_that_names_it_and_the_method() {
    for method in methods() {
        for option in OPTIONS.into_iter().filter(|option| !applies(option, method)) {
            let events = Events::capture();
            let scheduler = Scheduler::builder().name("mail").build();
            for _ in 0..3 {
                start(set(scheduler.job(), option), method).await;
            }
            scheduler.close().await;

            let text = format!("`{option}` has no effect on a job started with `{method}`");
            let location = format!("location={}:", file!());
            let executor = r#"executor="mail""#;
            events.assert_count(1, &[MISTAKE]);
            events.assert_count(1, &["WARN", MISTAKE, executor, &text, "remove it", &location]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn options_that_apply_log_nothing_in_any_combination() {
    let events = Events::capture();
    for method in methods() {
        let options: Vec<_> =
            OPTIONS.into_iter().filter(|option| applies(option, method)).collect();
        for subset in 0..1_u32 << options.len() {
            let scheduler = Scheduler::new();
            let mut job = scheduler.job();
            for (bit, option) in options.iter().enumerate() {
                if subset & (1 << bit) != 0 {
                    job = set(job, option);
                }
            }
            start(job, method).await;
            scheduler.wait_and_close(secs(10)).await.unwrap();
        }
    }
    events.assert_count(0, &["WARN"]);
    events.assert_count(0, &["ERROR"]);
}

#[tokio::test(start_paused = true)]
async fn each_scheduler_warns_for_each_option_and_call_site() {
    let events = Events::capture();
    for name in ["first", "second"] {
        let scheduler = Scheduler::builder().name(name).build();
        let line = line!();
        scheduler.job().stop_last().restart_always().try_spawn(ready(())).unwrap();
        scheduler.clone().job().stop_last().try_spawn(ready(())).unwrap();

        let executor = format!("executor={name:?}");
        let site = |offset: u32| format!("location={}:{}:", file!(), line + offset);
        events.assert_count(3, &[MISTAKE, &executor]);
        events.assert_count(1, &[&executor, "`stop_last`", &site(1)]);
        events.assert_count(1, &[&executor, "`restart_always`", &site(1)]);
        events.assert_count(1, &[&executor, "`stop_last`", &site(2)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_with_an_ignored_option_runs_as_it_would_without_it() {
    let (scheduler, runs) = (Scheduler::new(), Log::new());
    let job = scheduler.job().restart_always().stop_last().spawn(note(&runs, 1)).await.unwrap();
    assert_eq!(job.await, Ok(()));
    tokio::time::sleep(secs(600)).await;
    assert_eq!(runs.get(), [1]);
}

/// This is why a daemon's key is not an ignored option.
#[tokio::test(start_paused = true)]
async fn a_snapshot_shows_the_key_of_a_daemon() {
    let scheduler = Scheduler::new();
    scheduler.job().key("tenant-7").daemon(|stop| stop.cancelled_owned()).unwrap();
    assert!(scheduler.snapshot().to_string().contains("tenant-7"));
}
