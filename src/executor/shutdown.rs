//! The futures of an executor's shutdown.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::{Settings, layers::Layers};
use crate::{
    Fault,
    call::{Lifecycle, Timed, budget},
    time::{InlineTimer, Timer},
    util::{emit, opaque_debug},
};

/// The future of [`Executor::shutdown`](super::Executor::shutdown). Shutdown goes on without it.
#[pin_project]
pub struct Shutdown(#[pin] WaitForCancellationFutureOwned);

impl Shutdown {
    pub(super) fn begin(lifecycle: &Arc<Lifecycle>) -> Self {
        Self(lifecycle.close())
    }

    /// Returns a future that is ready at once, for when there is nothing to shut down.
    pub(crate) fn finished() -> Self {
        let finished = CancellationToken::new();
        finished.cancel();
        Self(finished.cancelled_owned())
    }
}

impl Future for Shutdown {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        budget::poll(cx.waker(), || self.project().0.poll(cx))
    }
}

/// The future of [`Executor::shutdown_timeout`](super::Executor::shutdown_timeout).
#[pin_project]
#[must_use = "nothing is aborted unless this is awaited"]
pub struct ShutdownTimeout {
    #[pin]
    drained: Timed<Shutdown>,
    lifecycle: Arc<Lifecycle>,
    layers: Layers,
}

impl ShutdownTimeout {
    pub(super) fn begin(Settings { lifecycle, layers, .. }: &Settings, timeout: Duration) -> Self {
        Self {
            drained: Timed::new(
                InlineTimer::after(timeout).on_watchdog(),
                Shutdown::begin(lifecycle),
            ),
            lifecycle: Arc::clone(lifecycle),
            layers: layers.clone(),
        }
    }
}

impl Future for ShutdownTimeout {
    type Output = Result<(), Fault>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            let this = self.project();
            if ready!(this.drained.poll(cx)).is_some() {
                return Poll::Ready(Ok(()));
            }
            // The snapshot is taken before the abort, so that it shows what was unfinished.
            let executor = &**this.lifecycle.name();
            let snapshot = this.layers.snapshot(this.lifecycle);
            let unfinished = snapshot.unfinished();
            emit!(warn, executor, unfinished, %snapshot, "shutdown timed out; aborting");
            this.lifecycle.abort();
            Poll::Ready(Err(Fault::TimedOut))
        })
    }
}

opaque_debug!(Shutdown, ShutdownTimeout);
