//! The owner of work that is already running.

mod cell;
mod proxy;

use std::{
    fmt::{self, Debug},
    future::poll_fn,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use tokio::runtime;

pub(crate) use self::cell::{Cell, Work};
use self::cell::{Driver, Reporter, WorkStage};
pub use self::proxy::Proxy;
use crate::{
    Error, FromFault,
    call::{InSpan, TaskSpan, budget, cancel::CancelReport},
    util::emit,
};

/// Work that is under way, and a future of its outcome. Dropping it aborts the work.
///
/// ```
/// use taskwright::{Executor, Fault};
///
/// # #[tokio::main] async fn main() {
/// let executor = Executor::tokio();
/// let quick = executor.submit(|| async { Ok::<_, Fault>(7) });
/// let mut endless = executor.submit(std::future::pending::<Result<(), Fault>>);
///
/// assert_eq!(quick.await, Ok(7));
/// assert!(endless.cancel().await);
/// assert_eq!(endless.await, Err(Fault::Cancelled));
/// # }
/// ```
///
/// # Cancel safety
///
/// Awaiting `&mut handle` in a `select!` loses nothing. If the runtime shuts down under the work,
/// the handle yields `Cancelled`.
#[must_use = "dropping a handle aborts its work; await it or call `detach`"]
pub struct Handle<T, E> {
    cell: Arc<Cell<T, E>>,
    on_drop: OnDrop<E>,
    was_polled: bool,
}

/// What dropping a handle does to its work.
enum OnDrop<E> {
    Abort,
    /// The work goes on, and its failure is logged.
    Detach(Reporter<E>),
    /// The handle has returned its outcome, so the cell need not be locked again.
    Nothing,
}

/// How a handle's work begins.
pub(crate) struct Start {
    pub(crate) runtime: runtime::Handle,
    /// Whether the first poll is made on the calling thread.
    pub(crate) inline: bool,
    /// What the work said about being cancelled while it was being made.
    pub(crate) reply: CancelReport,
}

impl<T: Send + 'static, E: Send + 'static> Handle<T, E> {
    /// Runs `work` in the current span.
    pub(crate) fn start(work: Work<T, E>, start: Start) -> Self {
        let span = TaskSpan::inherit();
        let work = if span.is_none() { work } else { Box::pin(InSpan::new(work, span)) };
        let cell = Cell::new(WorkStage::Parked(work), Some(start.runtime), start.reply);
        // The inline poll needs no real waker, because the driver polls pending work again at once.
        if !start.inline || cell.drive(&mut Context::from_waker(Waker::noop()), true).is_pending() {
            Driver::spawn(&cell);
        }
        Self::new(cell)
    }
}

impl<T, E> Handle<T, E> {
    fn new(cell: Arc<Cell<T, E>>) -> Self {
        Self { cell, on_drop: OnDrop::Abort, was_polled: false }
    }

    /// A handle with no work of its own, and the cell through which to resolve it.
    pub(crate) fn promised() -> (Arc<Cell<T, E>>, Self) {
        let cell = Cell::new(WorkStage::Promised, None, CancelReport::default());
        (Arc::clone(&cell), Self::new(cell))
    }

    /// Keeps the work running when this handle is dropped, aborted or cancelled.
    pub(crate) fn protect(mut self) -> Self
    where
        E: Debug,
    {
        self.on_drop = OnDrop::Detach(log_failure);
        self
    }

    /// Lets the work finish unobserved. A failure becomes a `tracing` error event, and the
    /// executor's `shutdown` still waits for it.
    pub fn detach(self)
    where
        E: Debug,
    {
        drop(self.protect());
    }

    /// Stops the work without asking. The handle yields `Cancelled`, unless it has its outcome
    /// already.
    ///
    /// A closure that is on a thread runs to its end, and its result is discarded.
    pub fn abort(&self) {
        match self.on_drop {
            OnDrop::Detach(reporter) if !self.is_defined() => self.cell.detach(reporter),
            _ => self.cell.abort(),
        }
    }

    /// Asks the work to stop, and says whether it did.
    ///
    /// The result is false if the work has finished, is running on a pool thread or came from
    /// `no_cancel`, or if the poll layer's cancel function refused. The handle then yields the real
    /// outcome, and a refusal ends retrying. Only the executor's own stack is asked: whatever your
    /// futures await is dropped with them, and the request does not pass tower's `Buffer`.
    ///
    /// # Cancel safety
    ///
    /// Once this future has been polled, dropping it does not withdraw the request.
    pub async fn cancel(&mut self) -> bool {
        let is_protected = matches!(self.on_drop, OnDrop::Detach(_));
        if !is_protected {
            self.cell.request_cancel();
        }
        poll_fn(|cx| {
            budget::poll(cx.waker(), || {
                if is_protected { Poll::Ready(false) } else { self.cell.poll_cancelled(cx) }
            })
        })
        .await
    }

    /// Whether there is an outcome.
    #[doc(alias("isdefined", "done", "is_finished"))]
    pub fn is_defined(&self) -> bool {
        self.is_success().is_some()
    }

    /// Whether the outcome is a value; `None` until there is one.
    #[doc(alias = "issuccess")]
    pub fn is_success(&self) -> Option<bool> {
        self.cell.succeeded()
    }

    /// Whether the outcome is an error; `None` until there is one.
    #[doc(alias = "isfailure")]
    pub fn is_failure(&self) -> Option<bool> {
        self.is_success().map(|succeeded| !succeeded)
    }

    /// Returns a [`Proxy`], which blocks for the value on first use. It is for plain threads.
    #[doc(alias = "f_proxy")]
    pub fn proxy(self) -> Proxy<T, E> {
        Proxy::new(self)
    }
}

fn log_failure<E: Debug>(error: &Error<E>) {
    let error: &dyn Debug = match error {
        Error::Task(error) => error,
        Error::Fault(fault) => fault,
    };
    emit!(error, ?error, "detached work failed");
    crate::util::unwind::print_if_no_subscriber(format_args!("detached work failed: {error:?}"));
}

impl<T, E: FromFault> Future for Handle<T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            // A second poll nearly always follows the outcome, so it tries first without cloning
            // the waker.
            let was_polled = mem::replace(&mut self.was_polled, true);
            let outcome = match was_polled.then(|| self.cell.poll_outcome(None)) {
                Some(Poll::Ready(outcome)) => outcome,
                _ => ready!(self.cell.poll_outcome(Some(cx.waker()))),
            };
            self.on_drop = OnDrop::Nothing;
            Poll::Ready(outcome.map_err(Error::flatten))
        })
    }
}

impl<T, E> Drop for Handle<T, E> {
    fn drop(&mut self) {
        match self.on_drop {
            OnDrop::Abort => self.cell.abort(),
            OnDrop::Detach(reporter) => self.cell.detach(reporter),
            OnDrop::Nothing => {}
        }
    }
}

impl<T, E> Debug for Handle<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("is_success", &self.is_success()).finish_non_exhaustive()
    }
}
