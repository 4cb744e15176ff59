//! The parent's conversation with one worker.

use std::io;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    runtime,
};

use super::child::Child;
use crate::{
    WorkerErrorKind,
    process::{
        base::NoReply,
        wire::{RECEIVED, body_buffer},
    },
};

/// A worker that is ready for a task. Dropping it, or an unfinished `exchange`, kills its process.
pub(in crate::process) struct Worker {
    child: Child,
    socket: Socket,
}

struct Socket {
    stream: BufReader<UnixStream>,
    runtime: runtime::Id,
}

impl Worker {
    pub(super) fn new(child: Child, socket: std::os::unix::net::UnixStream) -> io::Result<Self> {
        Ok(Self { child, socket: Socket::register(socket, &crate::util::runtime::current())? })
    }

    /// Sends a request frame, and gives the worker back with the body of its reply.
    pub(in crate::process) async fn exchange(
        self,
        request: &[u8],
    ) -> Result<(Self, Vec<u8>), NoReply> {
        let Self { child, socket } = self;
        let mut received = false;
        let exchanged = async {
            let mut socket = socket.on_current_runtime()?;
            let stream = &mut socket.stream;
            stream.write_all(request).await?;
            let receipt = stream.read_u8().await?;
            // Whatever the byte is, the task may have begun, and must not be sent again.
            received = true;
            if receipt != RECEIVED {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let length = stream.read_u64_le().await?;
            let mut reply = body_buffer(length);
            if stream.take(length).read_to_end(&mut reply).await? as u64 != length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            io::Result::Ok((socket, reply))
        };
        let context = match exchanged.await {
            Ok((socket, reply)) => return Ok((Self { child, socket }, reply)),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                "after it sent unexpected bytes"
            }
            Err(_) if received => "while running a task",
            Err(_) => "between tasks",
        };
        let fault = child.end(WorkerErrorKind::Died, context).await;
        Err(NoReply { fault, received })
    }
}

impl Socket {
    fn register(
        socket: std::os::unix::net::UnixStream,
        runtime: &runtime::Handle,
    ) -> io::Result<Self> {
        let _entered = runtime.enter();
        Ok(Self { stream: BufReader::new(UnixStream::from_std(socket)?), runtime: runtime.id() })
    }

    /// Moves the socket to the current runtime, since that of the worker's last task may have
    /// stopped.
    fn on_current_runtime(self) -> io::Result<Self> {
        let runtime = crate::util::runtime::current();
        if runtime.id() == self.runtime {
            return Ok(self);
        }
        Self::register(self.stream.into_inner().into_std()?, &runtime)
    }
}
