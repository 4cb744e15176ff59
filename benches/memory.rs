//! Heap bytes for each item. A binary of its own, so that counting slows no timed row.

mod support;

use std::{alloc::System, cell::Cell, time::Duration};

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::{
    Row, heading,
    jobs::Recipe,
    one_thread,
    scale::{self, LARGE, SMALL},
    wait_once,
};
use taskwright::Scheduler;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The bytes that `work` holds for each item when it calls back.
fn bytes_each(items: usize, work: impl AsyncFnOnce(usize, &dyn Fn())) -> f64 {
    let runtime = one_thread();
    let (region, held) = (Region::new(ALLOCATOR), Cell::new(0));
    runtime.block_on(work(items, &|| {
        let change = region.change();
        held.set(change.bytes_allocated - change.bytes_deallocated);
    }));
    held.get() as f64 / items as f64
}

async fn pending_in_recipe(size: usize, at_peak: &dyn Fn()) {
    let recipe = Recipe::new(0);
    (0..size).for_each(|_| drop(recipe.spawn(wait_once())));
    at_peak();
    recipe.cancel().await;
}

const AN_HOUR: Duration = Duration::from_secs(3600);

async fn delayed_jobs(size: usize, at_peak: &dyn Fn()) {
    let scheduler = Scheduler::builder().pending_limit(None).build();
    (0..size).for_each(|_| drop(scheduler.job().after(AN_HOUR).try_spawn(wait_once()).unwrap()));
    tokio::task::yield_now().await;
    at_peak();
    scheduler.close().await;
}

async fn sleeping_tasks(size: usize, at_peak: &dyn Fn()) {
    for _ in 0..size {
        tokio::spawn(async {
            tokio::time::sleep(AN_HOUR).await;
            wait_once().await;
        });
    }
    tokio::task::yield_now().await;
    at_peak();
}

fn main() {
    macro_rules! measured {
        ($work:path, $size:expr) => {
            || bytes_each($size, async |size, at_peak| $work(size, at_peak).await)
        };
    }
    let row = |name, at_most| Row { name, rounds: 1, at_most: Some(at_most) };
    heading("bytes for each item", "ours", "peer");
    row("200,000 pending jobs / tracker, semaphore, token", 0.5)
        .compare(measured!(scale::pending_jobs, 200_000), measured!(pending_in_recipe, 200_000));
    row("1,000,000 delayed jobs / tokio::spawn with a sleep", 0.5)
        .compare(measured!(delayed_jobs, LARGE), measured!(sleeping_tasks, LARGE));

    heading("bytes for each item, at ten times the size", "large", "small");
    row("scale: 1,000,000 queued calls", 1.5)
        .compare(measured!(scale::queued_calls, LARGE), measured!(scale::queued_calls, SMALL));
    row("scale: 1,000,000 pending jobs", 1.5)
        .compare(measured!(scale::pending_jobs, LARGE), measured!(scale::pending_jobs, SMALL));
    row("scale: 1,000,000 keys, all live", 1.5)
        .compare(measured!(scale::keys_that_stay, LARGE), measured!(scale::keys_that_stay, SMALL));
    row("scale: 100,000 hosts of a ClientPolicy", 1.5)
        .compare(measured!(scale::hosts, SMALL), measured!(scale::hosts, SMALL / 10));
    let in_all = |size| size as f64 * measured!(scale::keys_that_go, size)();
    row("scale: 1,000,000 keys, each live for 1 ms: bytes in all", 1.5)
        .compare(|| in_all(LARGE), || in_all(SMALL));
    row("scale: 1,000,000 collected futures", 1.5).compare(
        measured!(scale::collected_futures, LARGE),
        measured!(scale::collected_futures, SMALL),
    );
}
