//! The worker's side.

use std::{
    fs::File,
    io::{self, BufReader, Read, Write},
    os::{
        fd::AsFd,
        unix::{net::UnixStream, process::parent_id},
    },
    process, thread,
    time::Duration,
};

use rustix::process::{Pid, Signal, getpid, kill_process_group};

use crate::process::wire::{HELLO, RECEIVED, body_buffer};

const PARENT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The stack size for tasks, which is what a main thread usually has.
const TASK_STACK_BYTES: usize = 8 << 20;

/// Answers requests on a thread, which is outside any runtime that `main` has entered. This thread
/// meanwhile watches the parent, so that a task that never ends does not outlive it.
pub(in crate::process) fn serve(answer: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) -> ! {
    // This comes first, so that the thread below inherits the signal mask that it leaves.
    super::terminal::leave_session();
    let parent = super::parent_pid();
    let tasks = thread::Builder::new()
        .name("taskwright-task".to_owned())
        .stack_size(TASK_STACK_BYTES)
        .spawn(move || match take_socket().and_then(|socket| answer_all(&socket, answer)) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                eprintln!("a taskwright worker lost its connection: {error}");
            }
            _ => {}
        })
        .expect("a taskwright worker could not start its thread");
    while Some(parent_id()) == parent && !tasks.is_finished() {
        thread::sleep(PARENT_CHECK_INTERVAL);
    }
    kill_group(getpid());
    process::exit(1)
}

/// Kills a worker and what it started. That fails only if all have gone already.
pub(super) fn kill_group(leader: Pid) {
    let _ = kill_process_group(leader, Signal::KILL);
}

/// Moves the socket off stdin, where a task or its subprocesses could read from it.
fn take_socket() -> io::Result<UnixStream> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    Ok(socket.into())
}

fn answer_all(mut socket: &UnixStream, answer: impl Fn(&[u8]) -> Vec<u8>) -> io::Result<()> {
    socket.write_all(&[HELLO])?;
    let mut requests = BufReader::new(socket);
    loop {
        let mut length = [0; size_of::<u64>()];
        requests.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);
        let mut request = body_buffer(length);
        if (&mut requests).take(length).read_to_end(&mut request)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        socket.write_all(&[RECEIVED])?;
        let reply = answer(&request);
        // A worker is killed, not asked to leave, so nothing may stay in this buffer. A closed
        // stdout is no reason to lose the reply.
        let _ = io::stdout().flush();
        socket.write_all(&reply)?;
    }
}
