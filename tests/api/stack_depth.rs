//! Chains as long as the user's data, on a test thread's 2 MiB of stack.

use taskwright::{Executor, Promise, Scheduler};

use crate::support::*;

const LONG: usize = 100_000;

#[tokio::test(start_paused = true)]
async fn dropping_the_last_of_a_chain_of_handles_cancels_them_all() {
    for is_polled in [false, true] {
        let dropped = Count::default();
        let mut handle = dropped.never().spawn();
        for _ in 1..LONG {
            let guard = dropped.on_drop();
            handle = handle.ensure(|| drop(guard)).spawn();
        }
        if is_polled {
            settle().await;
        }
        drop(handle);
        assert_eq!(dropped.get(), LONG);
    }
}

#[test]
fn a_chain_of_queued_calls_goes_with_its_runtime() {
    let (runtime, dropped) = (tokio::runtime::Runtime::new().unwrap(), Count::default());
    let executor = Executor::tokio().with_runtime(runtime.handle().clone()).with_throttle(0);
    let first = dropped.never();
    let last = (1..LONG).fold(executor.submit(|| first), |earlier, _| executor.submit(|| earlier));
    drop(runtime);
    assert_eq!((last.is_failure(), dropped.get()), (Some(true), 1));
}

#[tokio::test]
async fn dropping_the_last_of_a_chain_of_spawns_withdraws_them_all() {
    let (scheduler, dropped) = (Scheduler::builder().limit(0).build(), Count::default());
    let first = scheduler.spawn(dropped.never());
    drop((1..LONG).fold(first, |earlier, _| scheduler.spawn(async { earlier.await?.await })));
    assert_eq!((scheduler.len(), dropped.get()), (0, 1));
}

#[tokio::test]
async fn jobs_that_each_give_the_one_before_are_all_dropped() {
    struct Link(
        #[expect(dead_code)] Option<taskwright::Job<Link, Oops>>,
        #[expect(dead_code)] Box<dyn Send>,
    );

    let (scheduler, dropped) = (Scheduler::builder().pending_limit(None).build(), Count::default());
    let last = (0..LONG).fold(None, |earlier, _| {
        let link = Link(earlier, Box::new(dropped.on_drop()));
        scheduler.try_spawn(async { Ok(link) }).ok()
    });
    scheduler.idle().await;
    drop(last);
    assert_eq!(dropped.get(), LONG);
}
