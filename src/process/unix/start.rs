//! A worker from its spawn until it says hello.

use std::{io, os::unix::net::UnixStream, sync::Arc};

use tokio::sync::oneshot;

use super::{
    Worker,
    child::{Child, START_TIMEOUT},
};
use crate::{
    Fault, WorkerErrorKind,
    call::Lifecycle,
    process::{ProcessPool, registry::HOW_TO_INSTALL},
};

/// A worker that is starting. The start goes on without being polled, and belongs to no runtime.
/// Dropping this kills the process.
pub(in crate::process) struct Start {
    child: Child,
    hello: oneshot::Receiver<UnixStream>,
    /// The socket from `hello`, once that has been awaited and has succeeded.
    socket: Option<UnixStream>,
}

impl Start {
    pub(in crate::process) fn begin(
        pool: &ProcessPool,
        lifecycle: &Arc<Lifecycle>,
    ) -> Result<Self, Fault> {
        let (child, hello) = Child::spawn(pool, lifecycle).map_err(cannot_start)?;
        Ok(Self { child, hello, socket: None })
    }

    pub(in crate::process) fn has_succeeded(&self) -> bool {
        !self.hello.is_empty()
    }

    /// Waits until the start has succeeded or failed. Cancelling this loses nothing.
    pub(in crate::process) async fn wait(&mut self) {
        self.socket = (&mut self.hello).await.ok();
    }

    /// Returns the worker, or the reason why it did not start. Call [`wait`](Self::wait) first.
    pub(in crate::process) async fn finish(self, pool: &ProcessPool) -> Result<Worker, Fault> {
        if let Some(socket) = self.socket {
            return Worker::new(self.child, socket).map_err(cannot_start);
        }
        let remedy = pool.test_entry.as_ref().map_or(HOW_TO_INSTALL.to_owned(), |test| {
            format!(
                "`test_entry` must be the full path of a test that installs it, and is {test:?}"
            )
        });
        let context =
            format!("without reaching its registry, for which it has {START_TIMEOUT:?}: {remedy}");
        Err(self.child.end(WorkerErrorKind::Unregistered, &context).await)
    }
}

fn cannot_start(error: io::Error) -> Fault {
    WorkerErrorKind::Start.fault(format!("could not start a worker process: {error}"), None)
}
