//! Keeps the terminal from stopping a worker.
//!
//! A worker has a process group of its own, which to the parent's terminal is a background job.
//! Such a job is stopped when it reads, changes settings, or prints under `stty tostop`. So a
//! worker starts with those signals blocked, and at `install` leaves the terminal's session.

use std::{
    io,
    process::{Child, Command},
};

use nix::{
    sys::signal::{SigSet, SigmaskHow, Signal},
    unistd::{Pid, getpgid, getppid, setpgid, setsid},
};

fn stop_signals() -> SigSet {
    Signal::SIGTTOU | Signal::SIGTTIN
}

/// Spawns `command` with the stop signals blocked, since a process inherits the mask of the thread
/// that spawns it. Its writes to the terminal then succeed, and its reads fail.
pub(super) fn spawn_with_stops_blocked(command: &mut Command) -> io::Result<Child> {
    let before = stop_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let spawned = command.spawn();
    before.thread_set_mask().expect("a mask that was just read can be set");
    spawned
}

/// Moves this worker to a new session, since a subprocess may clear the mask. Either way it ends
/// up leading the group that has its pid, which is the one that the parent kills.
pub(super) fn leave_session() {
    let this = Pid::from_raw(0);
    // A group's leader cannot start a session, so it steps into the parent's group first.
    let left =
        getpgid(Some(getppid())).and_then(|group| setpgid(this, group)).and_then(|()| setsid());
    let _ = match left {
        Ok(_) => stop_signals().thread_unblock(),
        // This happens when a subprocess from before `install` is still in the worker's group. The
        // worker returns to that group, and relies on the signal mask.
        Err(_) => setpgid(this, this),
    };
}
