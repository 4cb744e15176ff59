//! What must not allocate. One test, since the allocator counts for the whole process.

use std::{alloc::System, time::Duration};

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use taskwright::{Backoff, Executor, Fault, Promise, promise::value};
use tower::Service;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The fewest allocations in several runs, as the test harness's own thread allocates at times.
async fn allocations(mut work: impl AsyncFnMut()) -> usize {
    let mut fewest = usize::MAX;
    for _ in 0..3 {
        let region = Region::new(ALLOCATOR);
        for _ in 0..100 {
            work().await;
        }
        fewest = fewest.min(region.change().allocations + region.change().reallocations);
    }
    fewest
}

async fn waits_once() -> Result<u32, Fault> {
    tokio::time::sleep(Duration::from_millis(300)).await;
    Ok(1)
}

#[tokio::test(start_paused = true)]
async fn calls_that_need_not_queue_and_promise_chains_allocate_nothing() {
    let timeout = Duration::from_secs(1);
    let mut executor = Executor::tokio()
        .with_timeout(timeout)
        .with_retry(Backoff::default())
        .with_throttle(8)
        .with_map(|n: u32| n + 1)
        .with_cancel_on_shutdown();
    assert_eq!(
        allocations(async || assert_eq!(executor.call(|| value::<_, Fault>(1)).await, Ok(2))).await,
        0
    );
    assert_eq!(allocations(async || assert_eq!(executor.call(waits_once).await, Ok(2))).await, 0);

    let chain = || {
        waits_once()
            .map(|n| n + 1)
            .flat_map(value)
            .filter(|n| *n == 2)
            .handle(|_| 0)
            .on_success(|_| ())
            .within(timeout)
    };
    assert_eq!(allocations(async || assert_eq!(chain().await, Ok(2))).await, 0);

    let submits = allocations(async || assert_eq!(executor.submit(waits_once).await, Ok(2))).await;
    assert_eq!(submits, 300, "a submit allocates its task, its handle's state and its future");
}
