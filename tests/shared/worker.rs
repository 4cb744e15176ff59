//! `examples/worker` as three replicas that report every second.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::mpsc,
    thread::{sleep, spawn},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::server::Redis;

fn seconds_since_1970() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

struct Worker(Child);

impl Worker {
    /// Sends its `name` and the second of each report to `reports`. Its clock is off by `offset`.
    fn start(
        redis: &Redis,
        name: &'static str,
        offset: &str,
        reports: &mpsc::Sender<(u64, &'static str)>,
    ) -> Self {
        let mut command = Command::new("faketime");
        command.args(["--exclude-monotonic", "-f", offset]);
        command.arg(std::env::current_exe().unwrap().with_file_name("../examples/worker"));
        command.arg("* * * * * *").env("REDIS_URL", redis.url()).stdout(Stdio::piped());
        // faketime runs it as a child, so signals go to the group of both.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.spawn().expect("this needs faketime");
        let (output, reports) = (BufReader::new(child.stdout.take().unwrap()), reports.clone());
        spawn(move || {
            for _ in output.lines().map_while(Result::ok).filter(|it| it.starts_with("report:")) {
                _ = reports.send((seconds_since_1970() as u64, name));
            }
        });
        Self(child)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.0), Signal::KILL).unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
#[ignore = "needs redis-server and faketime"]
fn no_time_runs_twice_or_is_skipped_while_one_is_killed_one_starts_late_and_one_has_a_wrong_clock()
{
    for offset in ["-60", "+60"] {
        let (redis, (sender, reports)) = (Redis::start(), mpsc::channel());
        // Everything happens halfway between two reports, in seconds from this one.
        let start = seconds_since_1970() as u64 + 1;
        let at = |second: u64| {
            let left = (start + second) as f64 + 0.5 - seconds_since_1970();
            sleep(Duration::from_secs_f64(left.max(0.0)));
        };
        at(0);
        let killed = Worker::start(&redis, "killed", "+0", &sender);
        let wrong_clock = Worker::start(&redis, "wrong clock", offset, &sender);
        at(3);
        let late = Worker::start(&redis, "late", "+0", &sender);
        at(5);
        drop(killed);
        at(8);
        // A clock that is behind can carry on alone. The cron iterator of one that is ahead begins a
        // minute from now.
        let (ends_first, ends_last, last_name) = match offset {
            "-60" => (late, wrong_clock, "wrong clock"),
            _ => (wrong_clock, late, "late"),
        };
        drop(ends_first);
        at(11);
        drop((ends_last, sender));

        // In the first second, the process whose clock is behind catches up with times before its start.
        let reports = Vec::from_iter(reports.iter().filter(|(second, _)| *second > start + 1));
        let seconds = Vec::from_iter(reports.iter().map(|(second, _)| second - start));
        assert_eq!(seconds, Vec::from_iter(2..=11), "{reports:?}");
        assert!(reports[7..].iter().all(|(_, name)| *name == last_name), "{reports:?}");
    }
}
