//! An executor whose type names only its error.

mod request;

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use pin_project::pin_project;
use tower_service::Service;

use self::request::{AnyTask, AnyValue, Attempted, Classifies, TypedCall};
use super::{
    CallFuture, Executor, Holding, Settings, Shutdown, ShutdownTimeout, Stack, TaskBuilder,
};
use crate::{
    FromFault, Handle, Verdict,
    snapshot::ExecutorSnapshot,
    util::{clone_fields, opaque_debug},
};

/// An executor for struct fields. It runs any `|| async { .. }` that fails with `E`, whatever that
/// borrows or gives.
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Backoff, DynExecutor, Executor};
///
/// struct Client {
///     greeting: String,
///     api: DynExecutor<anyhow::Error>,
/// }
///
/// impl Client {
///     async fn greet(&self, name: &str) -> anyhow::Result<String> {
///         self.api.run(|| async { Ok(format!("{}, {name}", self.greeting)) }).await
///     }
///
///     async fn count(&self) -> anyhow::Result<usize> {
///         self.api.run(|| async { Ok(self.greeting.len()) }).await
///     }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let api = Executor::tokio().with_timeout(Duration::from_secs(2)).with_retry(Backoff::default());
/// let client = Client { greeting: "Hello".into(), api: api.into_dyn() };
/// assert_eq!(client.greet("Ada").await?, "Hello, Ada");
/// assert_eq!(client.count().await?, 5);
/// # Ok(()) }
/// ```
///
/// The closure is called for each attempt, so it cannot give away what it captures. Borrow that, or
/// clone it first: `move || { let body = body.clone(); async move { send(body).await } }`.
///
/// It shares limits and shutdown with its clones, and with the executor that it was made from. A
/// call costs two allocations, and each attempt one more.
#[must_use]
pub struct DynExecutor<E> {
    stack: Arc<dyn DynStack<E>>,
    settings: Settings,
}

/// A stack that takes tasks which borrow for `'a`. As a parameter of the method, that lifetime
/// could not appear in the bounds of the implementation.
pub trait Takes<'a, E> {
    fn call(stack: &Stack<Self>, task: AnyTask<'a, E>) -> Attempted<'a, E>
    where
        Self: Sized;
}

impl<'a, S, E> Takes<'a, E> for S
where
    S: Service<AnyTask<'a, E>, Response = AnyValue, Error = E, Future: Send + 'a> + Clone,
{
    fn call(stack: &Stack<S>, task: AnyTask<'a, E>) -> Attempted<'a, E> {
        Box::pin(stack.call_shared(task))
    }
}

/// The services that [`Executor::into_dyn`] takes.
#[diagnostic::on_unimplemented(
    message = "this executor cannot become a `DynExecutor<{E}>`",
    label = "it needs the tokio base, under layers that serve any value and fail with `{E}`",
    note = "a layer that changes or reads the value (`with_map`, `with_try_map`, `with_flat_map`, `with_handle`, `with_poll`, a retry closure) cannot be erased: do that in the closure given to `run`, or on its result",
    note = "in place of `with_classifier`, use `task().classify(..)` for each call",
    note = "for another base, or after `bind`, use `boxed()`",
    note = "a function given to `when`, `delay_from` or `on_retry` must take `&{E}`"
)]
pub trait ServesAnyValue<E>: for<'a> Takes<'a, E> + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<S: for<'a> Takes<'a, E> + Send + Sync + 'static, E> ServesAnyValue<E> for S {}

trait DynStack<E>: Send + Sync {
    fn call<'a>(&self, task: AnyTask<'a, E>) -> Attempted<'a, E>;
}

impl<S: ServesAnyValue<E>, E> DynStack<E> for Stack<S> {
    fn call<'a>(&self, task: AnyTask<'a, E>) -> Attempted<'a, E> {
        S::call(self, task)
    }
}

/// A stack under a monitor. As a `Monitor<S>`, it could not be shown to serve any value.
#[cfg(feature = "reqwest-013")]
impl<S: ServesAnyValue<E>, E: 'static> DynStack<E> for (crate::layer::MonitorLayer, Stack<S>) {
    fn call<'a>(&self, task: AnyTask<'a, E>) -> Attempted<'a, E> {
        Box::pin(self.0.watch(|| S::call(&self.1, task)))
    }
}

impl<S> Executor<S> {
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn into_monitored_dyn<E: 'static>(self) -> DynExecutor<E>
    where
        S: ServesAnyValue<E>,
    {
        let monitor = crate::layer::MonitorLayer::new().named(self.name());
        DynExecutor { stack: Arc::new((monitor, self.0.stack)), settings: self.0.settings }
    }

    /// Erases all but the error from the type, for a struct field. See [`DynExecutor`].
    ///
    /// It needs the tokio base, under layers that leave the value alone. For any other stack, use
    /// [`boxed`](Self::boxed).
    pub fn into_dyn<E>(self) -> DynExecutor<E>
    where
        S: ServesAnyValue<E>,
    {
        DynExecutor { stack: Arc::new(self.0.stack), settings: self.0.settings }
    }
}

impl<E: FromFault> DynExecutor<E> {
    /// Runs `task`, once for each attempt, in the caller's task. See [`Executor::run`].
    pub fn run<'a, F, Fut, T>(&self, task: F) -> DynFuture<'a, T, E>
    where
        F: Fn() -> Fut + Send + Sync + 'a,
        Fut: Future<Output = Result<T, E>> + Send + 'a,
        T: Send + 'a,
    {
        self.task().run(task)
    }

    /// If the closure borrows, use [`run`](Self::run). This starts it now, on a tokio task of its
    /// own. See [`Executor::submit`].
    pub fn submit<F, Fut, T>(&self, task: F) -> Handle<T, E>
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Send + 'static,
    {
        self.task().submit(task)
    }
}

impl<E> DynExecutor<E> {
    /// See [`Executor::task`].
    pub fn task(&self) -> TaskBuilder<'_, Self> {
        TaskBuilder::new(self)
    }

    /// See [`Executor::name`].
    pub fn name(&self) -> &str {
        self.settings.lifecycle.name()
    }

    /// See [`Executor::snapshot`].
    pub fn snapshot(&self) -> ExecutorSnapshot {
        self.settings.layers.snapshot(&self.settings.lifecycle)
    }

    /// See [`Executor::shutdown`].
    pub fn shutdown(&self) -> Shutdown {
        Shutdown::begin(&self.settings.lifecycle)
    }

    /// See [`Executor::shutdown_timeout`].
    pub fn shutdown_timeout(&self, timeout: Duration) -> ShutdownTimeout {
        ShutdownTimeout::begin(&self.settings, timeout)
    }
}

impl<'a, E> TaskBuilder<'a, DynExecutor<E>> {
    /// Says what the outcome of each attempt means to the layers. See [`Verdict`].
    ///
    /// ```
    /// use taskwright::{Backoff, DynExecutor, Executor, Fault, Verdict};
    ///
    /// # #[tokio::main] async fn main() {
    /// let api: DynExecutor<Fault> = Executor::tokio().with_retry(Backoff::default()).into_dyn();
    /// let verdict = |outcome: &Result<u16, Fault>| match outcome {
    ///     Ok(..500) => Verdict::Answered,
    ///     _ => Verdict::Failed(None),
    /// };
    /// assert_eq!(api.task().classify(verdict).run(|| async { Ok(404) }).await, Ok(404));
    /// # }
    /// ```
    pub fn classify<T, C>(self, classifier: C) -> TaskBuilder<'a, DynExecutor<E>, C>
    where
        C: Fn(&Result<T, E>) -> Verdict,
    {
        TaskBuilder { executor: self.executor, options: self.options, classifier }
    }
}

impl<E: FromFault, C> TaskBuilder<'_, DynExecutor<E>, C> {
    /// See [`DynExecutor::run`].
    #[inline]
    pub fn run<'a, F, Fut, T>(self, task: F) -> DynFuture<'a, T, E>
    where
        F: Fn() -> Fut + Send + Sync + 'a,
        Fut: Future<Output = Result<T, E>> + Send + 'a,
        T: Send + 'a,
        C: Classifies<T, E> + 'a,
    {
        let DynExecutor { stack, settings } = self.executor;
        DynFuture(settings.run(settings.call_options(self.options), || {
            TypedCall::new(task, self.classifier, |task| stack.call(task))
        }))
    }

    /// As [`run`](Self::run), and the value's slots stay taken until the
    /// [`Permit`](crate::Permit) is dropped, as for an [`Executor`].
    pub fn run_holding<'a, F, Fut, T>(self, task: F) -> Holding<DynFuture<'a, T, E>>
    where
        F: Fn() -> Fut + Send + Sync + 'a,
        Fut: Future<Output = Result<T, E>> + Send + 'a,
        T: Send + 'a,
        C: Classifies<T, E> + 'a,
    {
        Holding(DynFuture(self.run(task).0.holding()))
    }

    /// See [`DynExecutor::submit`].
    pub fn submit<F, Fut, T>(self, task: F) -> Handle<T, E>
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Send + 'static,
        C: Classifies<T, E> + 'static,
    {
        let DynExecutor { stack, settings } = self.executor;
        let call = || TypedCall::new(task, self.classifier, |task| stack.call(task));
        settings.submit(settings.lifecycle.admit(), settings.call_options(self.options), call)
    }
}

clone_fields!([E] DynExecutor<E> { stack, settings });

impl<E> fmt::Debug for DynExecutor<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DynExecutor").field("name", &self.name()).finish_non_exhaustive()
    }
}

/// The future of [`DynExecutor::run`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct DynFuture<'a, T, E>(#[pin] CallFuture<TypedCall<'a, T, E>>);

impl<T, E: FromFault> Future for DynFuture<'_, T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll(cx)
    }
}

opaque_debug!(DynFuture<'a, T, E>);
