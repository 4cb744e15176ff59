//! Real worker processes. Each test checks, through `/proc`, that those it started are gone.

mod depth;
mod framing;
mod shapes;
mod slow_start;
mod terminal;

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read},
    net::IpAddr,
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use serde_json::json;
use taskwright::{
    Backoff, Executor, Fault, Promise, WorkerError, WorkerErrorKind,
    process::{ProcessBase, ProcessPool, Registry},
};
use tower::Service;

use crate::{
    executor::suite::{Held, Runs, Script, run_suite},
    support::*,
};

#[test]
fn worker() {
    Registry::new().task::<Script>().task::<Act>().task::<Echo>().task::<Grow>().install();
    assert!(!is_worker(), "in a worker, `install` does not return");
}

fn is_worker() -> bool {
    std::env::args().next().unwrap().starts_with("taskwright-worker")
}

macro_rules! task {
    ($task:ty => $output:ty, $run:expr) => {
        impl taskwright::process::Task for $task {
            type Output = $output;
            type Error = Oops;

            fn run(self) -> Outcome<$output> {
                $run(self)
            }
        }
    };
}
use task;

/// Each gives the pid of its worker.
#[derive(Clone, Serialize, Deserialize)]
enum Act {
    Nothing,
    Exit(i32),
    AbortUnless(PathBuf),
    PrintAndRead,
    /// Prints its pid and that of a subprocess, and never ends.
    Spin,
    UseAPool,
    /// Gives the milliseconds until its deadline instead.
    Remaining,
}

fn act(act: Act) -> Outcome {
    match act {
        Act::Nothing => {}
        Act::Exit(code) => process::exit(code),
        Act::AbortUnless(marker) if marker.exists() => {}
        Act::AbortUnless(marker) => {
            std::fs::write(marker, process::id().to_string()).unwrap();
            process::abort();
        }
        Act::PrintAndRead => {
            print!("<stdin had {} bytes>", std::io::stdin().read(&mut [0; 8]).unwrap())
        }
        Act::Spin => {
            let mut subprocess = Command::new("sleep").arg("600").spawn().unwrap();
            println!("spinning {} {}", process::id(), subprocess.id());
            subprocess.wait().unwrap();
        }
        Act::Remaining => {
            return Ok(
                taskwright::deadline::remaining().map_or(u32::MAX, |left| left.as_millis() as u32)
            );
        }
        Act::UseAPool => return pool(1).submit(Act::Nothing).blocking_get(),
    }
    Ok(process::id())
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Echo {
    Address {
        address: IpAddr,
    },
    Open {
        id: u64,
        #[serde(flatten)]
        rest: HashMap<String, serde_json::Value>,
    },
    Text(String),
    Unit(Unit),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Unit;

/// Gives so many bytes.
#[derive(Serialize, Deserialize)]
struct Grow(usize);

#[derive(Serialize, Deserialize)]
struct Forgotten;

task!(Script => u32, Script::block);
task!(Act => u32, act);
task!(Echo => Echo, Ok);
task!(Grow => String, |Grow(bytes)| Ok("x".repeat(bytes)));
task!(Forgotten => (), |_| Ok(()));

fn settings(workers: usize) -> ProcessPool {
    ProcessPool::new(workers).test_entry("process::worker")
}

fn pool(workers: usize) -> Executor<ProcessBase> {
    Executor::process_pool(settings(workers))
}

/// A zombie has an entry too.
fn is_gone(pid: u32) -> bool {
    !Path::new(&format!("/proc/{pid}")).exists()
}

fn kill(pid: u32) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
}

/// Shows that the pool still works, and that shutdown leaves neither that worker nor `earlier`.
async fn finish(pool: Executor<ProcessBase>, earlier: &[u32]) {
    let last = pool.submit(Act::Nothing).await.unwrap();
    pool.shutdown().await;
    assert!(is_gone(last) && earlier.iter().copied().all(is_gone));
}

#[track_caller]
fn worker_error<T>(outcome: Outcome<T>, kind: WorkerErrorKind, says: &str) -> WorkerError {
    let Err(Oops::Fault(Fault::Worker(error))) = outcome else { panic!("not a worker fault") };
    assert!(error.kind() == kind && error.to_string().contains(says), "{error:?}");
    error
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_shared_suite() {
    run_suite(Runs::Interruptibly, || pool(2).boxed()).await;
}

#[tokio::test]
async fn a_worker_killed_mid_task_fails_only_that_task() {
    let (pool, held) = (pool(1), Held::new());
    let pid = pool.submit(Act::Nothing).await.unwrap();
    let (victim, queued) = (pool.submit(held.script()), pool.submit(Act::Nothing));
    held.started().await;
    kill(pid);
    let error = worker_error(victim.await, WorkerErrorKind::Died, "SIGKILL");
    assert_eq!((error.pid(), error.signal(), error.exit_code()), (Some(pid), Some(9), None));
    let next = queued.await.unwrap();

    let error =
        worker_error(pool.submit(Act::Exit(3)).await, WorkerErrorKind::Died, "exit status: 3");
    assert_eq!((error.pid(), error.exit_code()), (Some(next), Some(3)));
    finish(pool, &[pid, next]).await;
}

#[tokio::test]
async fn a_worker_killed_while_idle_fails_no_task_and_is_reaped_unprompted() {
    let (pool, mut pids) = (pool(1), Vec::new());
    for _ in 0..10 {
        pids.push(pool.submit(Act::Nothing).await.unwrap());
        kill(pids[pids.len() - 1]);
    }
    eventually("all are reaped", || pids.iter().copied().all(is_gone)).await;
    finish(pool, &[]).await;
}

#[tokio::test]
async fn a_retry_gets_over_a_crash() {
    let (pool, folder) = (pool(1), tempfile::tempdir().unwrap());
    let marker = folder.path().join("crashed");
    let retrying = pool.clone().with_retry(Backoff::default().sleep(ms(1)));
    let survivor = retrying.submit(Act::AbortUnless(marker.clone())).await.unwrap();
    let crashed = std::fs::read_to_string(marker).unwrap().parse().unwrap();
    assert_ne!(survivor, crashed);
    finish(pool, &[crashed]).await;
}

#[tokio::test]
async fn a_timeout_kills_the_worker_and_a_panic_does_not() {
    let (pool, held) = (pool(1), Held::new());
    let pid = pool.submit(Act::Nothing).await.unwrap();
    assert_eq!(pool.submit(Script::Panic).await, panicked("scripted"));
    assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
    assert_eq!(
        pool.clone().with_timeout(ms(50)).submit(held.script()).await,
        fault(Fault::TimedOut)
    );
    eventually("it is killed", || is_gone(pid)).await;
    finish(pool, &[]).await;
}

#[tokio::test]
async fn a_reply_that_is_half_read_reaches_no_later_task() {
    let mut pool = pool(1);
    let pid = pool.submit(Act::Nothing).await.unwrap();
    // Each poll reads at most the socket's buffer, which is a small part of this reply.
    let mut call = Box::pin(pool.call(Grow(60 << 20)));
    let is_sending = || {
        let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        threads
            .filter_map(|thread| std::fs::read_to_string(thread.path().join("wchan")).ok())
            .any(|wait| wait.contains("send"))
    };
    // This sends the task. A further poll would empty the socket, and wake the worker.
    assert!(poll_once(&mut call).is_pending());
    eventually("the worker fills the socket", is_sending).await;
    after(ms(5), ()).await;
    assert!(poll_once(&mut call).is_pending());
    drop(call);
    assert_eq!(pool.submit(Grow(3)).await, Ok("xxx".to_owned()));
    finish(pool, &[pid]).await;
}

#[tokio::test]
async fn large_messages_pass_up_to_the_limit() {
    let pool = pool(1);
    let pid = pool.submit(Act::Nothing).await.unwrap();
    let large = Echo::Text("y".repeat(50_000_000));
    assert!(pool.submit(large.clone()).await == Ok(large));
    let too_large = pool.submit(Echo::Text("y".repeat(64 << 20))).await;
    worker_error(
        too_large,
        WorkerErrorKind::TooLarge,
        "over the limit of 67108864; raise `ProcessPool::max_message_size`",
    );
    assert_eq!(pool.submit(Act::Nothing).await, Ok(pid));
    finish(pool, &[]).await;

    let pool = Executor::process_pool(settings(1).max_message_size(100));
    worker_error(pool.submit(Grow(101)).await, WorkerErrorKind::TooLarge, "the outcome of");
    finish(pool, &[]).await;
}

#[tokio::test]
async fn the_encoding_is_self_describing() {
    let pool = pool(1);
    let rest = HashMap::from([(
        "deep".to_owned(),
        json!({ "list": [1, -2.5, null, "é", { "max": u64::MAX }] }),
    )]);
    for echo in [Echo::Open { id: 1, rest }, Echo::Address { address: [127, 0, 0, 1].into() }] {
        assert_eq!(pool.submit(echo.clone()).await, Ok(echo));
    }
    finish(pool, &[]).await;
}

#[tokio::test]
async fn a_unit_struct_in_an_untagged_enum_does_not_cross() {
    let pool = pool(1);
    let outcome = pool.submit(Echo::Unit(Unit)).await;
    worker_error(outcome, WorkerErrorKind::Encoding, "did not match any variant");
    finish(pool, &[]).await;
}

#[tokio::test]
async fn workers_are_reused_and_then_recycled() {
    let pool = Executor::process_pool(settings(1).recycle_after(2));
    let pids = Promise::collect([(); 5].map(|()| pool.submit(Act::Nothing))).await.unwrap();
    assert_eq!(Vec::from_iter(pids.chunk_by(u32::eq).map(<[u32]>::len)), [2, 2, 1]);
    finish(pool, &pids).await;
}

#[test]
fn a_worker_serves_one_runtime_after_another_and_goes_with_its_pool() {
    let pool = pool(1);
    let on_a_new_runtime = || {
        tokio::runtime::Runtime::new().unwrap().block_on(async { pool.submit(Act::Nothing).await })
    };
    let pid = on_a_new_runtime().unwrap();
    assert_eq!(on_a_new_runtime(), Ok(pid));
    drop(pool);
    block_until("it is gone", || is_gone(pid));
}

#[tokio::test]
async fn a_missing_registration_says_what_to_add() {
    let never_installed = Executor::process_pool(1).submit(Act::Nothing).await;
    let error =
        worker_error(never_installed, WorkerErrorKind::Unregistered, "at the top of `main`");
    assert_eq!(error.pid(), None, "nothing may be started");

    let wrong_test = Executor::process_pool(ProcessPool::new(1).test_entry("no_such_test"));
    let error = worker_error(
        wrong_test.submit(Act::Nothing).await,
        WorkerErrorKind::Unregistered,
        r#"a test that installs it, and is "no_such_test""#,
    );
    assert!(is_gone(error.pid().unwrap()));

    let pool = pool(1);
    worker_error(
        pool.submit(Forgotten).await,
        WorkerErrorKind::Unregistered,
        ".task::<api::process::Forgotten>()",
    );
    worker_error(
        pool.submit(Act::UseAPool).await,
        WorkerErrorKind::Start,
        "a worker cannot use a process pool",
    );
    finish(pool, &[]).await;
}

/// Starts the calling test again as a parent of its own, or else plays that part.
fn as_parent(test: &str, task: Act) -> Option<process::Child> {
    if std::env::var_os("PARENT").is_some() {
        let pool = pool(1);
        let pid = pool.submit(task).blocking_get().unwrap();
        futures::executor::block_on(finish(pool, &[pid]));
        return None;
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact"]).env("PARENT", "1").stdout(Stdio::piped());
    Some(command.spawn().unwrap())
}

#[test]
fn prints_reach_the_parents_stdout() {
    let Some(parent) = as_parent("process::prints_reach_the_parents_stdout", Act::PrintAndRead)
    else {
        return;
    };
    let output = parent.wait_with_output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stdout).contains("<stdin had 0 bytes>"));
}

#[test]
fn workers_exit_when_their_parent_is_killed_mid_task() {
    let Some(mut parent) =
        as_parent("process::workers_exit_when_their_parent_is_killed_mid_task", Act::Spin)
    else {
        return;
    };
    let mut lines = BufReader::new(parent.stdout.take().unwrap()).lines().map(Result::unwrap);
    let pids = lines.find_map(|line| Some(line.split_once("spinning ")?.1.to_owned())).unwrap();
    parent.kill().unwrap();
    parent.wait().unwrap();
    // Orphans are init's to reap, which in a container may never happen.
    let is_dead = |pid| {
        std::fs::read_to_string(format!("/proc/{pid}/stat"))
            .map_or(true, |stat| stat.contains(") Z "))
    };
    block_until("both are dead", || pids.split(' ').all(is_dead));
}

#[test]
fn settings_without_meaning_panic() {
    assert!(
        panic_of(|| Executor::process_pool(0))
            .contains("process_pool needs at least 1 worker, got 0")
    );
    assert!(panic_of(|| settings(1).recycle_after(0)).contains("recycle_after"));
    assert!(panic_of(|| settings(1).max_message_size(0)).contains("max_message_size"));
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn its_metrics_have_the_type_processpool() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let pool = pool(1);
    pool.submit(Act::Exit(1)).await.unwrap_err();
    finish(pool, &[]).await;
    let series = crate::metrics::series(&recorder);
    for (name, value) in [
        ("future_total", 2.0),
        ("future_error_total", 1.0),
        ("future_inprogress", 0.0),
        ("exec_inprogress", 0.0),
    ] {
        assert_eq!(series[&format!("{name} processpool default")], value);
    }
}

#[tokio::test]
async fn a_worker_knows_what_is_left_of_the_deadline() {
    let pool = pool(1);
    let request = async {
        tokio::time::pause();
        after(secs(7), ()).await;
        tokio::time::resume();
        pool.run(Act::Remaining).await
    };
    let left = taskwright::deadline::scope(secs(30), request).await.unwrap();
    assert!((13_000..=23_000).contains(&left), "{left} ms");
    assert_eq!(pool.run(Act::Remaining).await, Ok(u32::MAX));
    finish(pool, &[]).await;
}

#[tokio::test]
async fn the_highest_priority_gets_the_next_worker() {
    let (pool, held, ended) = (pool(1), Held::new(), Log::new());
    let first = pool.submit(held.script());
    let queued = [0, -1, 1].map(|priority| {
        pool.task().priority(priority).run(Act::Nothing).on_success({
            let ended = ended.clone();
            move |_| ended.push(priority)
        })
    });
    held.release();
    first.zip(Promise::join(queued)).await.unwrap();
    assert_eq!(ended.get(), [1, 0, -1]);
    finish(pool, &[]).await;
}
