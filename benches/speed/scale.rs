//! Whether the time for each item holds at ten times the size.

use std::{
    env,
    process::{self, Command},
    time::Duration,
};

use taskwright::{
    Executor, Fault,
    layer::{PollDescriptor, PollLayer},
};

use tokio::runtime::Runtime;

use crate::support::{
    Row, nanos_each, one_thread,
    scale::{self, LARGE, SMALL},
    time_main,
};

const SAMPLE: &str = "TASKWRIGHT_BENCH_SAMPLE";

/// Every ticket is seen by two polls.
async fn tickets(size: usize) {
    let polls = std::sync::atomic::AtomicUsize::new(0);
    let watch = PollLayer::new(move |batch: Vec<PollDescriptor<usize, usize, Fault>>| {
        if polls.fetch_add(1, std::sync::atomic::Ordering::Relaxed) > 0 {
            batch.iter().for_each(|task| task.yield_result(*task.result()));
        }
        async { Ok(None) }
    });
    let executor = Executor::tokio().with_poll(watch.interval(Duration::ZERO));
    let handles: Vec<_> =
        (0..size).map(|n| executor.submit(move || async move { Ok(n) })).collect();
    for (n, handle) in handles.into_iter().enumerate() {
        assert_eq!(handle.await, Ok(n));
    }
}

/// A row's name, its large size, its target, and how to take one sample.
type ScaleRow = (&'static str, usize, Option<f64>, fn(&Runtime, usize) -> f64);

const ROWS: [ScaleRow; 10] = [
    ("scale: 1,000,000 queued calls", LARGE, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::queued_calls(size, || ()))
    }),
    ("scale: 1,000,000 pending jobs", LARGE, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::pending_jobs(size, || ()))
    }),
    ("scale: 1,000,000 collected futures", LARGE, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::collected_futures(size, || ()))
    }),
    ("scale: 1,000,000 keys, each live for 1 ms", LARGE, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::keys_that_go(size, || ()))
    }),
    ("scale: 1,000,000 keys, all live", LARGE, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::keys_that_stay(size, || ()))
    }),
    ("scale: 100,000 hosts of a ClientPolicy", SMALL, Some(1.5), |runtime, size| {
        time_main(runtime, size, scale::hosts(size, || ()))
    }),
    ("scale: 100,000 polled tickets", SMALL, Some(1.5), |runtime, size| {
        time_main(runtime, size, tickets(size))
    }),
    ("scale: 1,000,000 queued calls cancelled at random", LARGE, Some(1.5), |runtime, size| {
        nanos_each(size, runtime.block_on(scale::cancel_queued_calls(size)))
    }),
    ("scale: 1,000,000 pending jobs closed at random", LARGE, Some(1.5), |runtime, size| {
        nanos_each(size, runtime.block_on(scale::cancel_pending_jobs(size)))
    }),
    ("scale: tokio's own semaphore waiters aborted at random", LARGE, None, |runtime, size| {
        nanos_each(size, runtime.block_on(scale::abort_semaphore_waiters(size)))
    }),
];

/// Each sample has a process of its own, or it would measure the heap that the last one left.
fn sample_apart(row: usize, size: usize) -> f64 {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.env(SAMPLE, format!("{row} {size}")).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

/// In such a process, takes the sample and exits.
pub fn serve_sample() {
    if let Ok(sample_spec) = env::var(SAMPLE) {
        let (row, size) = sample_spec.split_once(' ').unwrap();
        let (.., sample) = ROWS[row.parse::<usize>().unwrap()];
        println!("{}", sample(&one_thread(), size.parse().unwrap()));
        process::exit(0);
    }
}

pub fn run() {
    for (row, (name, size, at_most, _)) in ROWS.into_iter().enumerate() {
        Row { name, rounds: 7, at_most }
            .compare(|| sample_apart(row, size), || sample_apart(row, size / 10));
    }
}
