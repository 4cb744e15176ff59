//! Workers whose start outlasts the task that asked for it. Each waits until its test lets it go on.

use std::path::PathBuf;

use taskwright::{
    Executor, Fault, WorkerErrorKind,
    process::{ProcessBase, ProcessPool, Registry},
};

use super::{Act, finish, is_gone, is_worker, kill, worker_error};
use crate::{
    executor::suite::{Held, Script},
    support::*,
};

const FOLDER: &str = "SLOW_START_FOLDER";

#[test]
fn worker() {
    if is_worker() {
        let file = Starts::from_env().unwrap().0.join(std::process::id().to_string());
        std::fs::write(&file, "").unwrap();
        block_until("the test lets it go on", || std::fs::metadata(&file).unwrap().len() > 0);
        Registry::new().task::<Act>().task::<Script>().install();
    }
}

/// A folder with a file for each worker that has begun to start.
struct Starts(PathBuf);

impl Starts {
    fn from_env() -> Option<Self> {
        std::env::var_os(FOLDER).map(|folder| Self(folder.into()))
    }

    /// Runs the calling test in a process of its own, whose workers inherit the folder's name.
    fn of_test(test: &str) -> Option<Self> {
        Self::from_env().or_else(|| {
            let folder = tempfile::tempdir().unwrap();
            let test = format!("process::slow_start::{test}");
            run_alone(&test, FOLDER, folder.path().to_str().unwrap());
            None
        })
    }

    fn pids(&self) -> Vec<u32> {
        let files = std::fs::read_dir(&self.0).unwrap().flatten();
        files.map(|file| file.file_name().to_str().unwrap().parse().unwrap()).collect()
    }

    /// Waits for a worker other than the `known` ones.
    async fn next(&self, known: &[u32]) -> u32 {
        let find = || self.pids().into_iter().find(|pid| !known.contains(pid));
        eventually("a worker begins to start", || find().is_some()).await;
        find().unwrap()
    }

    /// Times a task out while it waits for a new worker, whose pid this gives.
    async fn abandon_one(&self, pool: &Executor<ProcessBase>, known: &[u32]) -> u32 {
        let timed_out = pool.clone().with_timeout(ms(300)).submit(Act::Nothing).await;
        assert_eq!(timed_out, fault(Fault::TimedOut));
        self.next(known).await
    }

    fn release(&self, pid: u32) {
        assert!(!is_gone(pid), "the starting worker was killed");
        std::fs::write(self.0.join(pid.to_string()), "go").unwrap();
    }
}

fn pool(workers: usize) -> Executor<ProcessBase> {
    Executor::process_pool(ProcessPool::new(workers).test_entry("process::slow_start::worker"))
}

/// The parent has a thread for each worker, which waits for its hello and then for its exit.
async fn until_ready(pid: u32) {
    let is_ready = || {
        std::fs::read_dir("/proc/self/task").unwrap().flatten().any(|thread| {
            let read = |file| std::fs::read_to_string(thread.path().join(file)).unwrap_or_default();
            read("comm").trim() == format!("worker-{pid}") && read("wchan") == "do_wait"
        })
    };
    eventually("it is ready", is_ready).await;
}

#[tokio::test]
async fn a_start_goes_on_for_the_next_task() {
    let Some(starts) = Starts::of_test("a_start_goes_on_for_the_next_task") else { return };
    let pool = pool(1);
    let pid = starts.abandon_one(&pool, &[]).await;
    let hasty = pool.clone().with_timeout(ms(10));
    for outcome in [(); 10].map(|()| hasty.submit(Act::Nothing)) {
        assert_eq!(outcome.await, fault(Fault::TimedOut));
    }
    starts.release(pid);
    assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
    assert_eq!(starts.pids(), [pid]);
    finish(pool, &[pid]).await;
}

#[tokio::test]
async fn a_ready_worker_comes_before_a_starting_one() {
    let Some(starts) = Starts::of_test("a_ready_worker_comes_before_a_starting_one") else {
        return;
    };
    let (pool, held) = (pool(2), Held::new());
    let busy = pool.submit(held.script());
    let ready = starts.next(&[]).await;
    starts.release(ready);
    held.started().await;
    let starting = starts.abandon_one(&pool, &[ready]).await;
    held.release();
    busy.await.unwrap();
    assert_eq!(pool.submit(Act::Nothing).await, Ok(ready));
    assert!(!is_gone(starting));
    finish(pool, &[ready, starting]).await;
}

#[tokio::test]
async fn a_finished_start_comes_before_another() {
    let Some(starts) = Starts::of_test("a_finished_start_comes_before_another") else { return };
    let mut known = Vec::new();
    for released in 0..2 {
        let pool = pool(2);
        let first = pool.submit(Act::Nothing);
        known.push(starts.next(&known).await);
        known.push(starts.abandon_one(&pool, &known).await);
        first.abort();
        first.await.unwrap_err();
        let pid = known[known.len() - 2 + released];
        starts.release(pid);
        until_ready(pid).await;
        assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
        finish(pool, &known).await;
    }
}

#[tokio::test]
async fn a_start_ends_with_its_pool() {
    let Some(starts) = Starts::of_test("a_start_ends_with_its_pool") else { return };
    let (shut_down, dropped) = (pool(1), pool(1));
    let first = starts.abandon_one(&shut_down, &[]).await;
    let second = starts.abandon_one(&dropped, &[first]).await;
    assert!(!is_gone(first) && !is_gone(second));
    shut_down.shutdown().await;
    assert!(is_gone(first));
    drop(dropped);
    eventually("it is reaped", || is_gone(second)).await;
}

#[tokio::test]
async fn an_inherited_start_that_failed_is_replaced() {
    let Some(starts) = Starts::of_test("an_inherited_start_that_failed_is_replaced") else {
        return;
    };
    let mut known = Vec::new();
    for got_ready in [false, true] {
        let (pool, events) = (pool(1), Events::capture());
        let failed = starts.abandon_one(&pool, &known).await;
        known.push(failed);
        if got_ready {
            starts.release(failed);
            until_ready(failed).await;
        }
        kill(failed);
        eventually("it is reaped", || is_gone(failed)).await;
        let next = pool.submit(Act::Nothing);
        let replacement = starts.next(&known).await;
        known.push(replacement);
        starts.release(replacement);
        assert_eq!(next.await, Ok(replacement));
        events.assert_count(1, &["WARN", "replacing", &format!("process {failed} ended")]);
        finish(pool, &known).await;
    }
}

#[tokio::test]
async fn a_task_fails_with_its_own_start() {
    let Some(starts) = Starts::of_test("a_task_fails_with_its_own_start") else { return };
    let pool = pool(1);
    let inherited = starts.abandon_one(&pool, &[]).await;
    let task = pool.submit(Act::Nothing);
    kill(inherited);
    let own = starts.next(&[inherited]).await;
    kill(own);
    let error = worker_error(task.await, WorkerErrorKind::Unregistered, "without reaching");
    assert_eq!(error.pid(), Some(own));
    pool.shutdown().await;
}
