//! Whether the time for each item holds at ten times the size.

use std::time::Duration;

use taskwright::{
    Executor, Fault,
    layer::{PollDescriptor, PollLayer},
};

use crate::support::{
    Row, nanos_each, one_thread,
    scale::{self, LARGE, SMALL},
    time_main,
};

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

fn tenfold(name: &str, small: usize, nanos: impl Fn(usize) -> f64) {
    Row { name, rounds: 7, at_most: Some(1.5) }.compare(|| nanos(small * 10), || nanos(small));
}

pub fn run() {
    const { assert!(LARGE == SMALL * 10) };
    let runtime = &one_thread();
    tenfold("scale: 1,000,000 queued calls", SMALL, |size| {
        time_main(runtime, size, scale::queued_calls(size, || ()))
    });
    tenfold("scale: 1,000,000 pending jobs", SMALL, |size| {
        time_main(runtime, size, scale::pending_jobs(size, || ()))
    });
    tenfold("scale: 1,000,000 collected futures", SMALL, |size| {
        time_main(runtime, size, scale::collected_futures(size, || ()))
    });
    tenfold("scale: 1,000,000 queued calls cancelled at random", SMALL, |size| {
        nanos_each(size, runtime.block_on(scale::cancel_queued_calls(size)))
    });
    tenfold("scale: 1,000,000 pending jobs closed at random", SMALL, |size| {
        nanos_each(size, runtime.block_on(scale::cancel_pending_jobs(size)))
    });
    tenfold("scale: 100,000 polled tickets", 10_000, |size| {
        time_main(runtime, size, tickets(size))
    });
}
