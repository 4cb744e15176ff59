//! Options for one call.

use tower_service::Service;

use super::{CallFuture, Executor, Holding, Parts};
use crate::{FromFault, Handle, Key, Options, Unset};

/// Options for one call. See [`Executor::task`].
///
/// ```
/// use taskwright::{Executor, Fault, layer::ThrottleLayer};
///
/// # #[tokio::main] async fn main() {
/// let executor = Executor::tokio().with_throttle(ThrottleLayer::new(64).per_key(4));
/// let call = executor.task().key("example.org").priority(1).run(|| async { Ok::<_, Fault>(7) });
/// assert_eq!(call.await, Ok(7));
/// # }
/// ```
///
/// The options reach this executor's layers and its base. Calls that the work makes start afresh.
#[derive(Debug)]
#[must_use]
pub struct TaskBuilder<'a, X, C = Unset> {
    pub(super) executor: &'a X,
    pub(super) options: Options,
    pub(super) classifier: C,
}

impl<'a, X> TaskBuilder<'a, X> {
    pub(super) fn new(executor: &'a X) -> Self {
        Self { executor, options: Options::new(), classifier: Unset }
    }
}

impl<X, C> TaskBuilder<'_, X, C> {
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Says whose call it is, for the layers that were given `per_key`.
    pub fn key(self, key: impl Into<Key>) -> Self {
        Self { options: self.options.key(key), ..self }
    }

    /// A higher priority leaves every queue first, a pool's too. It interrupts nothing. Default: 0.
    pub fn priority(self, priority: i32) -> Self {
        Self { options: self.options.priority(priority), ..self }
    }

    /// The tokens that each attempt takes from a
    /// [`weighted`](crate::layer::RateLimitLayer::weighted) rate limit. Default: 1.
    pub fn cost(self, tokens: u32) -> Self {
        Self { options: self.options.cost(tokens), ..self }
    }

    /// Says that the call is not safe to repeat, so that no layer makes a second attempt, unless
    /// a [`Verdict`](crate::Verdict) says that the service did nothing, or one of our own limits or
    /// breakers refused the first.
    pub fn once(self) -> Self {
        Self { options: self.options.once(), ..self }
    }
}

impl<S: Clone, L> TaskBuilder<'_, Executor<S, L>> {
    /// See [`Executor::run`].
    pub fn run<R>(self, request: R) -> CallFuture<S::Future>
    where
        S: Service<R, Error: FromFault>,
    {
        let Parts { stack, settings, .. } = &self.executor.0;
        settings.run(settings.call_options(self.options), || stack.call_shared(request))
    }

    /// As [`run`](Self::run), and the value's slots in every throttle and adaptive limit stay taken
    /// until the [`Permit`](crate::Permit) is dropped. Use it for a value that is still at work,
    /// such as a body that streams.
    ///
    /// ```
    /// use taskwright::{Executor, Fault};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Fault> {
    /// let downloads = Executor::tokio().with_throttle(4);
    /// let open = || async { Ok::<_, Fault>("a stream") };
    /// let (stream, permit) = downloads.task().run_holding(open).await?;
    /// // Read the stream, and then:
    /// drop(permit);
    /// # Ok(()) }
    /// ```
    ///
    /// The slots of an attempt that fails, is retried or loses a hedge are free at once. So are
    /// those inside `with_flat_map` and `with_poll`, which continue the value with other work.
    pub fn run_holding<R>(self, request: R) -> Holding<CallFuture<S::Future>>
    where
        S: Service<R, Error: FromFault>,
    {
        Holding(self.run(request).holding())
    }

    /// See [`Executor::submit`].
    pub fn submit<R>(self, request: R) -> Handle<S::Response, S::Error>
    where
        S: Service<R>,
        S::Future: Send + 'static,
        S::Response: Send + 'static,
        S::Error: FromFault + Send + 'static,
    {
        let Parts { stack, settings, .. } = &self.executor.0;
        settings.submit(self.executor.admit(), settings.call_options(self.options), || {
            stack.call_shared(request)
        })
    }
}
