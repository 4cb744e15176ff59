use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use rustix::process::Signal;

use super::running::Running;
use crate::support::{ms, secs};

#[test]
fn at_sigterm_every_accepted_job_finishes_and_the_worker_exits_at_once() {
    let mut worker = Running::start("worker", &[]);
    worker.line_with("accepted 60");
    worker.signal(Signal::TERM);
    let signalled = Instant::now();
    let output = worker.output();
    let took = signalled.elapsed();

    let (mut accepted, mut begun, mut ended) = (Vec::new(), Vec::new(), HashSet::new());
    let (mut busy, mut ended_after_signal) = (HashMap::new(), None);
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
            ["stopping"] => ended_after_signal = Some(0),
            _ => {}
        }
    }
    // No gap in the numbers: the receiver has lasted through the restarts at 25 and 50.
    assert!(
        accepted.len() < 120 && accepted.iter().copied().eq(1..=accepted.len() as u32),
        "{output}"
    );
    assert!(output.matches(r#"job "consumer" failed: the connection broke"#).count() >= 2);
    assert!(output.matches("status: ").count() >= 2 && output.ends_with("stopped"), "{output}");
    assert_eq!(ended, HashSet::from_iter(accepted));

    let of_ada = Vec::from_iter(begun.iter().filter(|job| job.1 == "ada").map(|job| job.0));
    assert!(
        of_ada.windows(2).any(|pair| pair[0] % 7 == 0 && pair[1] % 11 != 0 && pair[1] < pair[0]),
        "nothing urgent went first"
    );
    let left = ended_after_signal.filter(|left| *left > 0).expect("the signal came midway");
    assert!(took < ms(100) * left + secs(5), "{left} jobs took {took:?}");
}
