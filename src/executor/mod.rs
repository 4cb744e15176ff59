//! [`Executor`], and the bases, services and futures that appear in its types.

mod bases;
mod bind;
mod boxed;
mod call;
mod direct;
mod shutdown;
mod stack;
mod submit_each;
mod task;
mod thread_pool;
mod tower;
mod with;

use std::{
    collections::VecDeque,
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::runtime;
use tower_service::Service;

pub use self::{
    bases::Named,
    bind::{Bind, BoundCall, FlatBind, FlatCall},
    boxed::{BoxExecutor, Boxed},
    call::CallFuture,
    direct::{SyncBase, TaskFuture, TokioBase},
    shutdown::{Shutdown, ShutdownTimeout},
    submit_each::SubmitEach,
    task::{AsyncTask, BlockingTask},
    thread_pool::{ThreadPool, ThreadPoolFuture},
    tower::{Tower, TowerFuture},
};
use self::{call::Submitted, stack::Stack};
use crate::{
    Fault, FromFault, Handle,
    call::{
        InFlight, Lifecycle, RequestFor,
        cancel::{self, Question},
    },
    handle::Start,
};

/// A base that runs work, wrapped in layers, with one shutdown for the whole stack.
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Backoff, Executor};
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let parse = Executor::named("parse")
///     .tokio()
///     .with_timeout(Duration::from_secs(2)) // for each attempt
///     .with_retry(Backoff::default())
///     .with_throttle(8) // held through back-off
///     .bind(|text: String| async move { anyhow::Ok(text.parse::<u32>()?) });
///
/// assert_eq!(parse.submit("42".into()).await?, 42);
/// parse.shutdown().await;
/// # Ok(()) }
/// ```
///
/// Clones, and executors built from them, share limits and shutdown. If every clone is dropped,
/// accepted work still finishes.
///
/// It is a tower [`Service`] that is always ready. `call` does the work of
/// [`submit`](Self::submit) as a plain future: no task, and on the tokio and sync bases no
/// allocation unless it has to queue, once earlier calls have left their timers for reuse.
#[derive(Clone)]
#[must_use]
pub struct Executor<S> {
    stack: Stack<S>,
    settings: Settings,
}

#[derive(Clone)]
struct Settings {
    lifecycle: Arc<Lifecycle>,
    runtime: Option<runtime::Handle>,
    starts_inline: bool,
    cancels_on_shutdown: bool,
}

impl<S> Executor<S> {
    /// The name given with [`Executor::named`].
    pub fn name(&self) -> &str {
        self.settings.lifecycle.name()
    }

    /// Starts the work now, in the current span. It runs whether or not anyone polls the handle,
    /// on at most one tokio task. After shutdown the handle holds `Closed`.
    ///
    /// As under `tokio::spawn`, the work does not see your task-locals, and may wait for as long as
    /// you block this thread.
    pub fn submit<R>(&self, request: R) -> Handle<S::Response, S::Error>
    where
        S: Service<R> + Clone,
        S::Future: Send + 'static,
        S::Response: Send + 'static,
        S::Error: FromFault + Send + 'static,
    {
        self.submit_admitted(self.admit(), request)
    }

    pub(crate) fn admit(&self) -> Option<InFlight> {
        self.settings.lifecycle.admit()
    }

    pub(crate) fn submit_admitted<R, T, E>(
        &self,
        in_flight: Option<InFlight>,
        request: R,
    ) -> Handle<T, E>
    where
        S: Service<R, Response = T, Error = E, Future: Send + 'static> + Clone,
        T: Send + 'static,
        E: FromFault + Send + 'static,
    {
        if in_flight.is_none() {
            let (cell, handle) = Handle::promised();
            cell.resolve(Err(Fault::Closed.into()));
            return handle;
        }
        let (runtime, _entered) = crate::util::runtime::enter(self.settings.runtime.as_ref());
        let (work, reply) = cancel::ask(Question::NotAsked, None, false, || {
            Box::pin(Submitted(CallFuture::new(in_flight, None, || {
                self.stack.call_shared(request)
            })))
        });
        Handle::start(work, Start { runtime, inline: self.settings.starts_inline, reply })
    }

    /// Submits `requests` as the stream is read, with at most `window` outstanding, and gives the
    /// outcomes in input order. Dropping the stream aborts those outstanding.
    ///
    /// ```
    /// use futures::TryStreamExt;
    /// use taskwright::{Executor, Fault};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let square = Executor::thread_pool(2).bind(|n: u64| Ok::<_, Fault>(n * n));
    /// let squares: Vec<_> = square.submit_each(1..=4, 2).try_collect().await?;
    /// assert_eq!(squares, [1, 4, 9, 16]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If `window` is 0.
    #[doc(alias = "map")]
    #[track_caller]
    pub fn submit_each<I>(
        &self,
        requests: I,
        window: usize,
    ) -> SubmitEach<S, I::IntoIter, S::Response, S::Error>
    where
        I: IntoIterator,
        S: Service<I::Item> + Clone,
    {
        assert!(window > 0, "submit_each needs a window of at least 1, got 0");
        SubmitEach {
            executor: self.clone(),
            requests: requests.into_iter().fuse(),
            window,
            outstanding: VecDeque::new(),
        }
    }

    /// Refuses new work from this call on. The future waits for all that was accepted: queued,
    /// backing off, being polled, or on threads. Every caller waits.
    ///
    /// A task that awaits the shutdown of its own executor waits for itself.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future only ends the wait.
    pub fn shutdown(&self) -> Shutdown {
        Shutdown::begin(&self.settings.lifecycle)
    }

    /// As [`shutdown`](Self::shutdown), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// `TimedOut`, on time even if a thread is stuck. The calls that are left end as `Cancelled`.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, new work stays refused and nothing is aborted.
    pub fn shutdown_timeout(&self, timeout: std::time::Duration) -> ShutdownTimeout {
        ShutdownTimeout::begin(&self.settings.lifecycle, timeout)
    }

    pub(crate) fn lifecycle(&self) -> &Arc<Lifecycle> {
        &self.settings.lifecycle
    }
}

impl<S: Service<R>, R: RequestFor<S, Error: FromFault>> Service<R> for Executor<S> {
    type Response = R::Response;
    type Error = R::Error;
    type Future = CallFuture<R::Future>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), R::Error>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        CallFuture::new(self.admit(), self.settings.runtime.as_ref(), || {
            request.send_to(&mut self.stack.service)
        })
    }
}

impl<S> fmt::Debug for Executor<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").field("name", &self.name()).finish_non_exhaustive()
    }
}
