//! `at_times` in a process whose wall clock jumps: `cargo test --test wall_clock -- --ignored`.

use std::{
    env,
    process::Command,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use taskwright::Scheduler;
use tokio::time::{Instant, sleep};

const MINUTE: Duration = Duration::from_secs(60);
/// libfaketime reads the clock's offset from this file.
const OFFSET: &str = "FAKETIME_TIMESTAMP_FILE";

/// Times are 20 minutes apart, and the clock jumps after 30. Gives the minute of each run.
async fn runs_around(jump: &str) -> Vec<u64> {
    let set_clock = |offset| std::fs::write(env::var(OFFSET).unwrap(), offset).unwrap();
    set_clock("+0");
    let (now, began, runs) = (SystemTime::now(), Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&runs);
    let job =
        Scheduler::new().job().at_times((1..=6).map(move |n| now + n * 20 * MINUTE), move |_| {
            log.lock().unwrap().push(began.elapsed().div_duration_f64(MINUTE).round() as u64);
            async {}
        });
    sleep(MINUTE * 61 / 2).await;
    set_clock(jump);
    job.unwrap().await.unwrap();
    runs.lock().unwrap().clone()
}

#[tokio::test(start_paused = true)]
#[ignore = "needs faketime"]
async fn the_wall_clock_jumps_an_hour_either_way() {
    if env::var(OFFSET).is_ok() {
        assert_eq!(runs_around("+1h").await, [20, 31, 40, 60]);
        assert_eq!(runs_around("-1h").await, [20, 100, 120, 140, 160, 180]);
        return;
    }
    let offset = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&offset, "+0").unwrap();
    let mut again = Command::new("faketime");
    again.args(["--exclude-monotonic", "-f", "+0", "env", "-u", "FAKETIME", "FAKETIME_NO_CACHE=1"]);
    let output = again
        .arg(env::current_exe().unwrap())
        .arg("--ignored")
        .env(OFFSET, offset.path())
        .output()
        .unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && stdout.contains("1 passed"), "{output:?}");
}
