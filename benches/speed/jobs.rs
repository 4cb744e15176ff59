//! The scheduler against the usual recipe and a `JoinSet`.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use taskwright::Scheduler;
use tokio::task::JoinSet;

use crate::support::{Row, all_cores, jobs::Recipe, time_main, wait_once};

const JOBS: usize = 200_000;
const LIMIT: usize = 100;

static FINISHED: AtomicUsize = AtomicUsize::new(0);

async fn job(waits: bool) {
    if waits {
        wait_once().await;
    }
    FINISHED.fetch_add(1, Ordering::Relaxed);
}

async fn scheduler(waits: bool) {
    let scheduler = Scheduler::builder().limit(LIMIT).build();
    for _ in 0..JOBS {
        scheduler.spawn(job(waits)).await.unwrap();
    }
    scheduler.wait_and_close(Duration::MAX).await.unwrap();
}

async fn recipe(waits: bool) {
    let recipe = Recipe::new(LIMIT);
    for _ in 0..JOBS {
        recipe.spawn(job(waits));
    }
    recipe.wait().await;
}

async fn join_set(waits: bool) {
    let mut running = JoinSet::new();
    for _ in 0..JOBS {
        if running.len() == LIMIT {
            running.join_next().await.unwrap().unwrap();
        }
        running.spawn(job(waits));
    }
    running.join_all().await;
}

fn time(runtime: &tokio::runtime::Runtime, jobs: impl Future<Output = ()>) -> f64 {
    let nanos = time_main(runtime, JOBS, jobs);
    assert_eq!(FINISHED.swap(0, Ordering::Relaxed), JOBS);
    nanos
}

pub fn run() {
    let runtime = &all_cores();
    for (waits, kind) in [(true, "that wait once"), (false, "ready at once")] {
        let ours = || time(runtime, scheduler(waits));
        let name = &format!("200,000 jobs {kind} / tracker, semaphore, token");
        Row { name, rounds: 15, at_most: Some(0.5) }.compare(ours, || time(runtime, recipe(waits)));
        let name = &format!("200,000 jobs {kind} / JoinSet kept at 100");
        Row { name, rounds: 15, at_most: Some(0.8) }
            .compare(ours, || time(runtime, join_set(waits)));
    }
}
