//! A worker's process, from its start until it is reaped.
//!
//! Each has a small thread that waits for it, so reaping depends on no runtime and no later call.
//!
//! Invariants:
//! 1. The process is signalled and reaped under one lock, so a reused pid is never signalled.
//! 2. From the moment that its owner kills the process until it is reaped, shutdown waits for it.

use std::{
    io::{self, Read},
    os::{
        fd::OwnedFd,
        unix::{
            net::UnixStream,
            process::{CommandExt, ExitStatusExt},
        },
    },
    path::{Path, PathBuf},
    process::{self, Command, ExitStatus},
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use tokio::sync::oneshot;

use super::{WORKER_MARK, serve::kill_group, terminal};
use crate::{
    Fault, WorkerErrorKind,
    call::{InFlight, Lifecycle},
    error::Exit,
    process::{ProcessPool, wire::HELLO},
    util::Mutex,
};

/// How long a new process may take to reach `Registry::install`, in real time.
pub(super) const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The owner of a worker's process. Dropping it kills the process.
pub(super) struct Child {
    pid: u32,
    state: Arc<Mutex<ProcessState>>,
    exited: oneshot::Receiver<ExitStatus>,
    lifecycle: Arc<Lifecycle>,
}

struct ProcessState {
    /// The process, or `None` once it is reaped.
    process: Option<process::Child>,
    /// Keeps shutdown waiting for a killed process.
    in_flight: Option<InFlight>,
}

impl Child {
    /// Starts a process. The receiver gets its socket once it has said hello.
    pub(super) fn spawn(
        pool: &ProcessPool,
        lifecycle: &Arc<Lifecycle>,
    ) -> io::Result<(Self, oneshot::Receiver<UnixStream>)> {
        let (socket, their_socket) = UnixStream::pair()?;
        let mut command = Command::new(this_binary()?);
        if let Some(test) = &pool.test_entry {
            command.args([test, "--exact", "--nocapture", "--quiet"]);
        }
        command
            .arg0(format!("{WORKER_MARK}{}", process::id()))
            .process_group(0)
            .stdin(OwnedFd::from(their_socket));
        let process = terminal::spawn_with_stops_blocked(&mut command)?;
        // The command holds a copy of the worker's end of the socket. While that is open, a read
        // would not see the worker's death.
        drop(command);

        let pid = process.id();
        let leader = Pid::from_child(&process);
        let state = Arc::new(Mutex::new(ProcessState { process: Some(process), in_flight: None }));
        let (hello_sender, hello) = oneshot::channel();
        let (reaped, exited) = oneshot::channel();
        let reaper_state = Arc::clone(&state);
        let reaper = thread::Builder::new().name(format!("worker-{pid}")).spawn(move || {
            // Sending fails only when the child's owner has gone, and has killed it.
            match await_hello(&socket) {
                Ok(()) => drop(hello_sender.send(socket)),
                Err(_) => {
                    if let Some(process) = &mut reaper_state.lock().process {
                        kill(process);
                    }
                }
            }
            // `NOWAIT` leaves the process a zombie, so its pid stays reserved until `reap` has the
            // lock.
            let exit = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            let _ = rustix::io::retry_on_intr(|| waitid(WaitId::Pid(leader), exit));
            if let Some(status) = reap(&reaper_state) {
                let _ = reaped.send(status);
            }
        });
        if let Err(error) = reaper {
            reap(&state);
            return Err(error);
        }
        let lifecycle = Arc::clone(lifecycle);
        Ok((Self { pid, state, exited, lifecycle }, hello))
    }

    /// Kills the process if it is still alive, and returns a fault that says how it ended.
    pub(super) async fn end(mut self, kind: WorkerErrorKind, context: &str) -> Fault {
        self.kill();
        let status = (&mut self.exited).await.ok();
        let how = status.map_or("status unknown".to_owned(), |status| status.to_string());
        let exit = Exit {
            pid: self.pid,
            code: status.and_then(|status| status.code()),
            signal: status.and_then(|status| status.signal()),
        };
        kind.fault(format!("worker process {} ended ({how}) {context}", self.pid), Some(exit))
    }

    fn kill(&self) {
        let mut state = self.state.lock();
        if let Some(process) = &mut state.process {
            kill(process);
            state.in_flight.get_or_insert_with(|| self.lifecycle.track());
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

fn kill(process: &mut process::Child) {
    kill_group(Pid::from_child(process));
    // The process is outside its own group while it moves to a new session, or if a task has moved
    // it, so it is also killed directly.
    let _ = process.kill();
}

/// Kills what is left of the process's group, and collects the process's exit status.
fn reap(state: &Mutex<ProcessState>) -> Option<ExitStatus> {
    let mut state = state.lock();
    let mut process = state.process.take()?;
    kill(&mut process);
    let status = process.wait().ok();
    let _in_flight = state.in_flight.take();
    drop(state);
    status
}

fn await_hello(mut socket: &UnixStream) -> io::Result<()> {
    let mut hello = [0];
    socket.set_read_timeout(Some(START_TIMEOUT))?;
    socket.read_exact(&mut hello)?;
    if hello != [HELLO] {
        return Err(io::ErrorKind::InvalidData.into());
    }
    socket.set_nonblocking(true)
}

/// Returns the path to run for a worker. On Linux it names the running binary even after a
/// deployment has replaced the file.
fn this_binary() -> io::Result<PathBuf> {
    let link = Path::new("/proc/self/exe");
    if link.exists() { Ok(link.to_owned()) } else { std::env::current_exe() }
}
