use std::{
    collections::{HashMap, HashSet},
    process::Command,
    time::Instant,
};

use rustix::process::Signal;

use super::running::Running;
use crate::support::secs;

#[test]
fn at_sigterm_the_active_jobs_finish_and_no_more_start() {
    // A sixth field, for seconds, lets the test see a report.
    let mut worker = Running::start("worker", &["* * * * * *", "Asia/Tokyo"]);
    worker.line_with("accepted 60");
    worker.signal(Signal::TERM);
    let signalled = Instant::now();
    let output = worker.output();
    let took = signalled.elapsed();

    let (mut accepted, mut begun, mut ended) = (Vec::new(), Vec::new(), HashSet::new());
    let (mut busy, mut written, mut ended_after_signal) = (HashMap::new(), HashSet::new(), None);
    for line in output.lines() {
        match line.split([' ', ',']).collect::<Vec<_>>()[..] {
            ["accepted", number] => accepted.push(number.parse::<u32>().unwrap()),
            ["begin", number, "for", user, ..] => {
                assert_eq!(busy.insert(user, number), None, "{user}'s jobs overlap in\n{output}");
                begun.push((number.parse::<u32>().unwrap(), user));
            }
            ["end", number, "for", user] => {
                assert_eq!(busy.remove(user), Some(number));
                ended.insert(number.parse::<u32>().unwrap());
                ended_after_signal = ended_after_signal.map(|count: u32| count + 1);
            }
            ["written", number] => _ = written.insert(number.parse::<u32>().unwrap()),
            ["stopping"] => ended_after_signal = Some(0),
            _ => {}
        }
    }
    // No gap in the numbers: the receiver has lasted through the restarts at 25, 40 and 50.
    assert!(
        accepted.len() < 120 && accepted.iter().copied().eq(1..=accepted.len() as u32),
        "{output}"
    );
    assert!(output.matches(r#"job "consumer" failed: the connection broke"#).count() >= 2);
    assert!(output.contains("report: "), "{output}");
    let summaries = output.matches("summary for").count();
    assert!((4..accepted.len() / 2).contains(&summaries), "{output}");
    assert_eq!((&ended, &written), (&HashSet::from_iter(begun.iter().map(|job| job.0)), &ended));
    // The rest of those that were not started are summaries, one for each user at most.
    let last_line = output.lines().last().unwrap().strip_prefix("stopped, with ").unwrap();
    let not_started: usize = last_line.split(' ').next().unwrap().parse().unwrap();
    let unserved = accepted.len() - ended.len();
    assert!(unserved > 0 && (unserved..=unserved + 4).contains(&not_started), "{output}");

    let of_ada = Vec::from_iter(begun.iter().filter(|job| job.1 == "ada").map(|job| job.0));
    assert!(
        of_ada.windows(2).any(|pair| pair[0] % 7 == 0 && pair[1] % 11 != 0 && pair[1] < pair[0]),
        "nothing urgent went first"
    );
    // One more job can start between the line and the drain, for each of the three slots.
    assert!(ended_after_signal.is_some_and(|left| left <= 6), "{output}");
    assert!(took < secs(5), "{took:?}");
}

#[test]
fn it_exits_with_1_and_the_cause_when_its_consumer_is_given_up_or_its_schedule_is_wrong() {
    for (arguments, causes) in [
        (&[][..], ["the consumer was given up", "the broker is down"]),
        (&["61 3 * * *"], ["61 3 * * *", "no cron line"]),
        (&["0 3 * * *", "Mars/Olympus"], ["Mars/Olympus", "no time zone"]),
    ] {
        let mut worker =
            Command::new(std::env::current_exe().unwrap().with_file_name("../examples/worker"));
        let output = worker.args(arguments).env("BROKER_IS_DOWN", "1").output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && causes.iter().all(|cause| error.contains(cause)),
            "{output:?}"
        );
    }
}

#[test]
fn left_alone_it_serves_every_order_and_ends() {
    let output = Running::start("worker", &[]).output();
    assert_eq!(output.matches("written ").count(), 120, "{output}");
    assert!(output.ends_with("stopped, with 0 jobs not started"), "{output}");
}
