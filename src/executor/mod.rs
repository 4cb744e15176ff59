//! [`Executor`], and the bases, services and futures that appear in its types.

mod bases;
mod bind;
mod boxed;
mod call;
mod direct;
mod erased;
mod holding;
mod layers;
mod parts;
mod settings;
mod shutdown;
mod stack;
mod submit_each;
mod submit_stream;
mod task;
mod task_builder;
mod thread_pool;
mod tower;
mod with;

use std::{
    fmt,
    marker::PhantomData,
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

#[cfg(feature = "reqwest-013")]
pub(crate) use self::erased::ServesAnyValue;
pub use self::{
    bases::Named,
    bind::{Bind, BoundCall, FlatBind, FlatCall},
    boxed::{BoxExecutor, Boxed},
    call::CallFuture,
    direct::{SyncBase, TaskFuture, TokioBase},
    erased::{DynExecutor, DynFuture},
    holding::Holding,
    parts::Parts,
    shutdown::{Shutdown, ShutdownTimeout},
    submit_each::SubmitEach,
    task::{AsyncTask, BlockingTask},
    task_builder::TaskBuilder,
    thread_pool::{StatefulTask, ThreadPool, ThreadPoolFuture, ThreadState},
    tower::{Tower, TowerFuture},
};
use self::{settings::Settings, stack::Stack};
use crate::{
    FromFault, Handle,
    call::{CallOptions, InFlight, Lifecycle, RequestFor},
    snapshot::ExecutorSnapshot,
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
/// It is not a runtime: its work runs on tokio, or on a pool's threads or processes.
///
/// `S` is the type of the whole stack, which is too long to write. For a struct field, erase it with
/// [`into_dyn`](Self::into_dyn) and write [`DynExecutor<E>`]. For a pool, or after `bind`, use
/// [`boxed`](Self::boxed) and [`BoxExecutor`].
///
/// Clones, and executors built from them, share limits and shutdown. If every clone is dropped,
/// accepted work still finishes.
///
/// A task's panic is `Fault::Panicked`, an ordinary error to the layers. A panic in a layer's own
/// function skips the layers outside it, and ends the call as `Panicked`.
///
/// It is a tower [`Service`] that is always ready. Its `call` is [`run`](Self::run). On the tokio
/// and sync bases neither allocates unless it has to queue,
/// once earlier calls have left their timers for reuse. Inside `tokio::spawn`, rustc rejects
/// tower's `oneshot` on a thread pool whose error is `BoxError` ("not general enough"); use `run`.
///
/// `L` is `()` except for [`thread_pool_with`](Executor::thread_pool_with), whose `bind` takes
/// the thread's state as well. That form is [`Parts::bind`], reached through `Deref`.
#[must_use]
// rustc quotes the next line when `S` is left out, which is the only way to put advice in that error.
pub struct Executor<S, L = ()>(Parts<S, L>); // In a field, use `DynExecutor<E>`, from `into_dyn()`.

impl<S: Clone, L> Clone for Executor<S, L> {
    fn clone(&self) -> Self {
        Self::new(self.0.stack.service.clone(), self.0.settings.clone())
    }
}

impl<S, L> Executor<S, L> {
    fn new(service: S, settings: Settings) -> Self {
        Self(Parts { stack: Stack::new(service), settings, local: PhantomData })
    }

    /// The name given with [`Executor::named`].
    pub fn name(&self) -> &str {
        self.0.settings.lifecycle.name()
    }

    /// Each layer's limit and queue now, to see what is stuck where. See [`snapshot`](crate::snapshot).
    pub fn snapshot(&self) -> ExecutorSnapshot {
        self.0.settings.layers.snapshot(&self.0.settings.lifecycle)
    }

    /// Runs the work as a plain future in the caller's task, so the request may borrow.
    ///
    /// ```
    /// use taskwright::{Backoff, Executor};
    ///
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// let executor = Executor::tokio().with_retry(Backoff::default());
    /// let text = String::from("42");
    /// let number: u32 = executor.run(|| async { anyhow::Ok(text.parse()?) }).await?;
    /// assert_eq!(number, 42);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The work's own, a layer's fault, or `Closed` after shutdown.
    ///
    /// # Cancel safety
    ///
    /// The call takes its slots or places now, and keeps them even while nobody polls it. Dropping
    /// the future frees them, and cancels the work.
    #[inline]
    pub fn run<R>(&self, request: R) -> CallFuture<S::Future>
    where
        S: Service<R, Error: FromFault> + Clone,
    {
        self.0.settings.run(CallOptions::default(), || self.0.stack.call_shared(request))
    }

    /// If the request borrows, use [`run`](Self::run). This starts the work now, on a tokio task of
    /// its own and in the current span, so the request must be `'static`.
    ///
    /// The work goes on whether or not anyone polls the handle. As under `tokio::spawn`, it does
    /// not see your task-locals, and may wait for as long as you block this thread. After shutdown
    /// the handle holds `Closed`.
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
        self.0.settings.lifecycle.admit()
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
        self.0
            .settings
            .submit(in_flight, CallOptions::default(), || self.0.stack.call_shared(request))
    }

    /// Gives the next call a key or a priority, says that it must not be repeated, or keeps its
    /// slots.
    pub fn task(&self) -> TaskBuilder<'_, Self> {
        TaskBuilder::new(self)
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
        SubmitEach(submit_stream::SubmitStream::new(self, futures::stream::iter(requests), window))
    }

    /// Refuses new work from this call on. The future waits for all that was accepted: queued,
    /// backing off, being polled, or on threads. Every caller waits.
    ///
    /// A task that awaits the shutdown of its own executor waits for itself. A shutdown does not
    /// reach into a service given to `from_service`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future only ends the wait.
    pub fn shutdown(&self) -> Shutdown {
        Shutdown::begin(&self.0.settings.lifecycle)
    }

    /// As [`shutdown`](Self::shutdown), for at most `timeout`.
    ///
    /// # Errors
    ///
    /// `TimedOut`, on time even if a thread is stuck. The calls that are left end as `Cancelled`,
    /// and a warning has the [`snapshot`](Self::snapshot) from just before.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, new work stays refused and nothing is aborted.
    pub fn shutdown_timeout(&self, timeout: std::time::Duration) -> ShutdownTimeout {
        ShutdownTimeout::begin(&self.0.settings, timeout)
    }

    pub(crate) fn lifecycle(&self) -> &Arc<Lifecycle> {
        &self.0.settings.lifecycle
    }
}

impl<S: Service<R>, L, R: RequestFor<S, Error: FromFault>> Service<R> for Executor<S, L> {
    type Response = R::Response;
    type Error = R::Error;
    type Future = CallFuture<R::Future>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), R::Error>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        self.0.settings.run_in_stack(|| request.send_to(&mut self.0.stack.service))
    }
}

impl<S, L> fmt::Debug for Executor<S, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").field("name", &self.name()).finish_non_exhaustive()
    }
}
