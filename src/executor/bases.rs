//! The ways to begin an executor.

use std::sync::Arc;

use super::{
    Executor, Settings, SyncBase, ThreadPool, ThreadState, TokioBase, Tower, layers::Layers,
};
#[cfg(feature = "process")]
use crate::process::{ProcessBase, ProcessPool};
use crate::{
    call::{Lifecycle, Mistakes},
    snapshot::Inspect,
    telemetry::{DEFAULT_NAME, Kind, Meter},
};

/// A name that has yet to get its base. See [`Executor::named`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Named(Arc<str>);

impl Executor<()> {
    /// Gives a name to the executor that follows, and to every layer put on it. It is the
    /// `executor` label of metrics and the start of thread names. Default: `default`.
    pub fn named(name: impl Into<String>) -> Named {
        Named(name.into().into())
    }

    /// Runs closures that return a future: `|| async { Ok(value) }`. It adds no task of its own.
    pub fn tokio() -> Executor<TokioBase> {
        Self::named(DEFAULT_NAME).tokio()
    }

    /// Runs closures inside `submit`. The handle is resolved on return, unless a layer has to wait.
    /// A closure that was queued or is retried runs on an async worker, so it must not block for long.
    pub fn sync() -> Executor<SyncBase> {
        Self::named(DEFAULT_NAME).sync()
    }

    /// Runs blocking closures on at most `threads` threads, and queues the rest in order.
    ///
    /// Threads start on demand and retire after five idle seconds. None keeps the process from
    /// exiting, and `shutdown` waits until they have ended.
    ///
    /// A closure is inside the runtime of its call, as under `spawn_blocking`. Work that it
    /// submits or blocks on through this crate runs on the background runtime, since the call's
    /// may be blocked or gone.
    ///
    /// # Panics
    ///
    /// If `threads` is 0.
    #[track_caller]
    pub fn thread_pool(threads: usize) -> Executor<ThreadPool> {
        Self::named(DEFAULT_NAME).thread_pool(threads)
    }

    /// As [`thread_pool`](Self::thread_pool), and each thread has a value of its own, such as a
    /// connection. A request is `|state: &mut T| ..`, and `bind` takes `|state, argument| ..`.
    ///
    /// ```
    /// use taskwright::{Executor, Fault, Promise};
    ///
    /// let pool = Executor::thread_pool_with(2, || Ok::<_, Fault>(String::new()));
    /// let shout = pool.bind(|buffer, word: &str| {
    ///     buffer.replace_range(.., word);
    ///     Ok::<_, Fault>(buffer.to_uppercase())
    /// });
    /// assert_eq!(shout.submit("hello").blocking_get().unwrap(), "HELLO");
    /// ```
    ///
    /// A thread calls `make_state` for its first task, and again after a task has panicked. If that
    /// fails, the task that needed it gets the error, through `From`, and the next one tries again.
    ///
    /// The state need not be `Send`. These threads do not retire: each keeps its state while the
    /// pool lives, and drops it before `shutdown` returns.
    ///
    /// # Panics
    ///
    /// If `threads` is 0.
    #[track_caller]
    pub fn thread_pool_with<T: 'static, E: 'static>(
        threads: usize,
        make_state: impl Fn() -> Result<T, E> + Send + Sync + 'static,
    ) -> Executor<ThreadPool<ThreadState<T, E>>, ThreadState<T, E>> {
        Self::named(DEFAULT_NAME).thread_pool_with(threads, make_state)
    }

    /// A thread pool that never queues, so that its closures may wait for each other.
    pub fn unbounded_thread_pool() -> Executor<ThreadPool> {
        Self::named(DEFAULT_NAME).unbounded_thread_pool()
    }

    /// Runs [tasks](crate::process::Task) in worker processes. Takes a number of workers or a
    /// [`ProcessPool`].
    ///
    /// # Panics
    ///
    /// If the number is 0.
    #[cfg(feature = "process")]
    #[track_caller]
    pub fn process_pool(pool: impl Into<ProcessPool>) -> Executor<ProcessBase> {
        Self::named(DEFAULT_NAME).process_pool(pool)
    }

    /// Sends requests to any tower service.
    ///
    /// Its readiness is awaited inside each call, so an outer timeout covers that and an idle
    /// executor reserves nothing. Its metrics have the type `tokio`. If its error type cannot
    /// carry a fault, wrap it in [`LiftLayer`](crate::layer::LiftLayer) first.
    ///
    /// Our layers inside `service` are part of the executor's stack. If it calls other stacks of ours
    /// as part of its own work, wrap it in [`IsolateLayer`](crate::layer::IsolateLayer).
    pub fn from_service<S: Clone>(service: S) -> Executor<Tower<S>> {
        Self::named(DEFAULT_NAME).from_service(service)
    }
}

impl Named {
    /// [`Executor::tokio`] under this name.
    pub fn tokio(self) -> Executor<TokioBase> {
        self.base(Kind::Tokio, |_, meter| (TokioBase { meter }, None))
    }

    /// [`Executor::sync`] under this name.
    pub fn sync(self) -> Executor<SyncBase> {
        let mut executor = self.base(Kind::Sync, |_, meter| (SyncBase { meter }, None));
        executor.0.settings.starts_inline = true;
        executor
    }

    /// [`Executor::thread_pool`] under this name.
    #[track_caller]
    pub fn thread_pool(self, threads: usize) -> Executor<ThreadPool> {
        assert!(threads > 0, "thread_pool needs at least 1 thread, got 0");
        self.threads(Some(threads))
    }

    /// [`Executor::thread_pool_with`] under this name.
    #[track_caller]
    pub fn thread_pool_with<T: 'static, E: 'static>(
        self,
        threads: usize,
        make_state: impl Fn() -> Result<T, E> + Send + Sync + 'static,
    ) -> Executor<ThreadPool<ThreadState<T, E>>, ThreadState<T, E>> {
        assert!(threads > 0, "thread_pool_with needs at least 1 thread, got 0");
        self.base(Kind::ThreadPool, |lifecycle, meter| {
            ThreadPool::with_state(threads, Arc::new(make_state), lifecycle, meter).inspected()
        })
    }

    /// [`Executor::unbounded_thread_pool`] under this name.
    pub fn unbounded_thread_pool(self) -> Executor<ThreadPool> {
        self.threads(None)
    }

    /// [`Executor::process_pool`] under this name.
    #[cfg(feature = "process")]
    #[track_caller]
    pub fn process_pool(self, pool: impl Into<ProcessPool>) -> Executor<ProcessBase> {
        let pool = pool.into();
        self.base(Kind::ProcessPool, |lifecycle, meter| {
            ProcessBase::new(pool, lifecycle, meter).inspected()
        })
    }

    /// [`Executor::from_service`] under this name.
    pub fn from_service<S: Clone>(self, service: S) -> Executor<Tower<S>> {
        self.base(Kind::Tokio, |_, meter| (Tower { inner: service, meter: Some(meter) }, None))
    }

    fn threads(self, max: Option<usize>) -> Executor<ThreadPool> {
        self.base(Kind::ThreadPool, |lifecycle, meter| {
            ThreadPool::new(max, lifecycle, meter).inspected()
        })
    }

    fn base<S, L>(
        self,
        kind: Kind,
        base: impl FnOnce(&Arc<Lifecycle>, Meter) -> (S, Option<Arc<dyn Inspect>>),
    ) -> Executor<S, L> {
        let lifecycle = Lifecycle::new(self.0);
        let meter = Meter::new(kind, None).within(&lifecycle).built();
        let (base, state) = base(&lifecycle, meter.clone());
        let mut layers = Layers::default();
        layers.push(&meter, state);
        Executor::new(
            base,
            Settings {
                mistakes: Arc::new(Mistakes::of(Some(Arc::clone(lifecycle.name())))),
                lifecycle,
                layers,
                runtime: None,
                starts_inline: false,
                cancels_on_shutdown: false,
            },
        )
    }
}
