//! Pools whose parent is in the foreground of a pseudo-terminal under `stty tostop`.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    process::{Command, Stdio},
};

use rustix::{
    process::{ioctl_tiocsctty, setsid},
    pty::{OpenptFlags, grantpt, ioctl_tiocgptpeer, openpt, unlockpt},
    termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr},
};
use serde::{Deserialize, Serialize};
use taskwright::{
    Executor, Fault,
    process::{ProcessBase, ProcessPool, Registry},
};
use tokio::signal::unix::{SignalKind, signal};

use super::{is_worker, task};
use crate::{
    executor::suite::{Held, Script},
    support::*,
};

#[test]
fn worker() {
    if is_worker() {
        println!("<before install>");
        Registry::new().task::<Use>().task::<Script>().install();
    }
}

/// A subprocess in its group keeps a worker from starting a session.
#[test]
fn worker_with_an_early_subprocess() {
    if is_worker() {
        Use::StartSubprocess.perform().unwrap();
        worker();
    }
}

const WORKERS: [&str; 2] = ["worker", "worker_with_an_early_subprocess"];

#[derive(Serialize, Deserialize)]
enum Use {
    Print,
    /// Gives 1 if it can read from the terminal.
    Read,
    /// Gives the exit code.
    Run(Vec<String>),
    /// Gives the pid of a subprocess that stays.
    StartSubprocess,
    /// Gives the mask of the standard signals that a subprocess would inherit.
    BlockedSignals,
}

impl Use {
    fn perform(self) -> Outcome {
        Ok(match self {
            Self::Print => {
                println!("<stdout>");
                eprintln!("<stderr>");
                0
            }
            Self::Read => {
                File::open("/dev/tty").and_then(|mut tty| tty.read(&mut [0])).is_ok().into()
            }
            Self::Run(words) => {
                Command::new(&words[0]).args(&words[1..]).status().unwrap().code().unwrap() as u32
            }
            Self::StartSubprocess => {
                Command::new("sleep").arg("600").stdin(Stdio::null()).spawn().unwrap().id()
            }
            Self::BlockedSignals => blocked_signals(),
        })
    }
}

task!(Use => u32, Use::perform);

fn run(words: &[&str]) -> Use {
    Use::Run(words.iter().map(|&word| word.to_owned()).collect())
}

fn blocked_signals() -> u32 {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap() as u32
}

fn pool(worker: &str) -> Executor<ProcessBase> {
    Executor::process_pool(ProcessPool::new(1).test_entry(format!("process::terminal::{worker}")))
}

/// A stopped worker would never answer.
async fn answer(pool: &Executor<ProcessBase>, task: Use) -> u32 {
    pool.clone().with_timeout(secs(20)).submit(task).await.unwrap()
}

const PRESS_CTRL_C: &str = "<press Ctrl-C>";

/// Runs the calling test again on a new terminal, where it plays `parent`. Gives what the terminal
/// showed, or `None` in that second run.
fn on_a_terminal(test: &str, parent: impl Future<Output = ()>) -> Option<String> {
    if std::env::var_os("ON_TERMINAL").is_some() {
        setsid().unwrap();
        ioctl_tiocsctty(io::stdin()).unwrap();
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().build().unwrap().block_on(parent);
        return None;
    }
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = File::from(openpt(flags).unwrap());
    grantpt(&screen).and_then(|()| unlockpt(&screen)).unwrap();
    let terminal = ioctl_tiocgptpeer(&screen, flags).unwrap();
    let mut settings = tcgetattr(&terminal).unwrap();
    settings.local_modes |= LocalModes::TOSTOP;
    tcsetattr(&terminal, OptionalActions::Now, &settings).unwrap();

    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([&format!("process::terminal::{test}"), "--exact", "--nocapture"])
        .env("ON_TERMINAL", "1")
        .stdin(terminal.try_clone().unwrap())
        .stdout(terminal.try_clone().unwrap())
        .stderr(terminal)
        .spawn()
        .unwrap();
    let shown = watch(&screen);
    let status = child.wait().unwrap();
    assert!(status.success() && shown.contains("1 passed"), "{status}: {shown}");
    Some(shown)
}

/// Returns all that the terminal shows, and presses Ctrl-C when it is asked to.
fn watch(mut screen: &File) -> String {
    let mut reader = BufReader::new(screen);
    let mut shown = Vec::new();
    // Reading fails once no process has the terminal open. But Linux looks for output before it
    // checks that, so the first failure can leave the last lines unread. The second cannot.
    for _ in 0..2 {
        while let Ok(length @ 1..) = reader.read_until(b'\n', &mut shown) {
            if String::from_utf8_lossy(&shown[shown.len() - length..]).contains(PRESS_CTRL_C) {
                screen.write_all(b"\x03").unwrap();
            }
        }
    }
    String::from_utf8_lossy(&shown).into_owned()
}

#[test]
fn workers_and_their_subprocesses_print() {
    let shown = on_a_terminal("workers_and_their_subprocesses_print", async {
        for pool in WORKERS.map(pool) {
            answer(&pool, Use::Print).await;
            assert_eq!(answer(&pool, run(&["echo", "<subprocess>"])).await, 0);
            pool.shutdown().await;
        }
    });
    let Some(shown) = shown else { return };
    for text in ["<before install>", "<stdout>", "<stderr>", "<subprocess>"] {
        assert_eq!(shown.matches(text).count(), WORKERS.len(), "{text} in {shown}");
    }
}

#[test]
fn what_needs_the_terminal_works_or_fails_at_once() {
    on_a_terminal("what_needs_the_terminal_works_or_fails_at_once", async {
        for pool in WORKERS.map(pool) {
            assert_eq!(answer(&pool, Use::Read).await, 0);
            assert_ne!(answer(&pool, run(&["cat", "/dev/tty"])).await, 0);
            assert_eq!(answer(&pool, run(&["stty", "-F", "/dev/stdout", "tostop"])).await, 0);
            pool.shutdown().await;
        }
    });
}

#[test]
fn no_signal_stays_blocked() {
    on_a_terminal("no_signal_stays_blocked", async {
        let (pool, before) = (pool("worker"), blocked_signals());
        assert_eq!(answer(&pool, Use::BlockedSignals).await, before);
        assert_eq!(blocked_signals(), before);
        pool.shutdown().await;
    });
}

#[test]
fn ctrl_c_reaches_only_the_parent() {
    on_a_terminal("ctrl_c_reaches_only_the_parent", async {
        let mut interrupts = signal(SignalKind::interrupt()).unwrap();
        for pool in WORKERS.map(pool) {
            let held = Held::new();
            let task = pool.submit(held.script());
            held.started().await;
            println!("{PRESS_CTRL_C}");
            interrupts.recv().await;
            held.release();
            assert_eq!(task.await, Ok(1));
            pool.shutdown().await;
        }
    });
}

#[test]
fn a_timeout_kills_the_whole_group() {
    on_a_terminal("a_timeout_kills_the_whole_group", async {
        for pool in WORKERS.map(pool) {
            let (subprocess, held) = (answer(&pool, Use::StartSubprocess).await, Held::new());
            let outcome = pool.clone().with_timeout(ms(50)).submit(held.script()).await;
            assert_eq!(outcome, fault(Fault::TimedOut));
            // An orphan is init's to reap, which in a container may never happen.
            let stat = || std::fs::read_to_string(format!("/proc/{subprocess}/stat"));
            eventually("it is dead", || stat().map_or(true, |stat| stat.contains(") Z "))).await;
            pool.shutdown().await;
        }
    });
}
