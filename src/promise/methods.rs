//! The extension trait.

use std::{fmt::Debug, time::Duration};

use tokio::time::Instant;

use super::{
    CatchPanic, Collect, Ensure, Filter, FlatMap, HandleError, Join, Lift, Map, OnFailure,
    OnSuccess, Or, ProxyTo, Rescue, Resolver, Respond, Select, Share, Transform, Unit, Within, Zip,
};
use crate::{
    FromFault, Handle,
    call::{Timed, UserFuture, cancel::CancelReport},
    handle::Start,
    time::{InlineTimer, Timer},
    util::{Chain, Then, runtime},
};

/// Combinators for every future of a `Result`.
///
/// They are lazy, and dropping one drops its work. They allocate nothing unless they hold a list,
/// share or spawn, and need neither `Send` nor `'static` unless they spawn.
///
/// They nest as async calls do, so a chain takes stack for each link. [`spawn`](Self::spawn) breaks
/// a long one.
///
/// The blanket implementation is the only one there can be.
pub trait Promise<T, E>: Future<Output = Result<T, E>> + Sized {
    /// Maps the value. With `futures::FutureExt` in scope too, write
    /// [`map_value`](Self::map_value).
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value::<_, Fault>(2).map(|n| n * 10).blocking_get(), Ok(20));
    /// ```
    #[doc(alias("f_map"))]
    fn map<U, F: FnOnce(T) -> U>(self, f: F) -> Map<Self, F> {
        self.map_value(f)
    }

    /// [`map`](Self::map), under a name that no other trait has.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value::<_, Fault>(2).map_value(|n| n * 10).blocking_get(), Ok(20));
    /// ```
    #[doc(alias("f_map", "map_ok"))]
    fn map_value<U, F: FnOnce(T) -> U>(self, f: F) -> Map<Self, F> {
        Map { inner: Then::Waiting(self, f) }
    }

    /// Continues the value with another promise.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let next = value::<_, Fault>(2).flat_map(|n| async move { Ok(n + 1) });
    /// assert_eq!(next.blocking_get(), Ok(3));
    /// ```
    #[doc(alias("flatmap", "andthen", "f_flat_map", "and_then"))]
    fn flat_map<U, B, F>(self, f: F) -> FlatMap<Self, F, B>
    where
        F: FnOnce(T) -> B,
        B: Future<Output = Result<U, E>>,
    {
        FlatMap { inner: Chain::new(self, f) }
    }

    /// Turns an error into a value.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(error::<u32, _>("no").handle(|_| 0).blocking_get(), Ok(0));
    /// ```
    #[doc(alias("recover", "unwrap_or_else"))]
    fn handle<F: FnOnce(E) -> T>(self, f: F) -> HandleError<Self, F> {
        HandleError { inner: Then::Waiting(self, f) }
    }

    /// Continues an error with another promise, which may have another error type.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let fallback = error::<u32, _>("no").rescue(|_| value::<_, Fault>(1));
    /// assert_eq!(fallback.blocking_get(), Ok(1));
    /// ```
    #[doc(alias("or_else"))]
    fn rescue<E2, B, F>(self, f: F) -> Rescue<Self, F, B>
    where
        F: FnOnce(E) -> B,
        B: Future<Output = Result<T, E2>>,
    {
        Rescue { inner: Chain::new(self, f) }
    }

    /// Continues either outcome with another promise.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let failed = error::<u32, _>("no").transform(|outcome| value::<_, Fault>(outcome.is_err()));
    /// assert_eq!(failed.blocking_get(), Ok(true));
    /// ```
    #[doc(alias("then"))]
    fn transform<U, E2, B, F>(self, f: F) -> Transform<Self, F, B>
    where
        F: FnOnce(Result<T, E>) -> B,
        B: Future<Output = Result<U, E2>>,
    {
        Transform { inner: Chain::new(self, f) }
    }

    /// Fails as `Filtered` unless the value passes `predicate`.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value(3).filter(|n| n % 2 == 0).blocking_get(), Err(Fault::Filtered));
    /// ```
    #[doc(alias("MiraiError"))]
    fn filter<P: FnOnce(&T) -> bool>(self, predicate: P) -> Filter<Self, P>
    where
        E: FromFault,
    {
        Filter { inner: Then::Waiting(self, predicate) }
    }

    /// Discards the value.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value::<_, Fault>(3).unit().blocking_get(), Ok(()));
    /// ```
    #[doc(alias("void"))]
    fn unit(self) -> Unit<Self> {
        Unit { inner: Then::Waiting(self, ()) }
    }

    /// Shows the value to `f`. If `f` panics, that is logged and changes nothing.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let mut seen = 0;
    /// value::<_, Fault>(3).on_success(|n| seen = *n).blocking_get().unwrap();
    /// assert_eq!(seen, 3);
    /// ```
    #[doc(alias("onsuccess", "foreach"))]
    fn on_success<F: FnOnce(&T)>(self, f: F) -> OnSuccess<Self, F> {
        OnSuccess { inner: Then::Waiting(self, f) }
    }

    /// Shows the error to `f`. If `f` panics, that is logged and changes nothing.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let mut seen = "";
    /// error::<u32, _>("no").on_failure(|error| seen = error).blocking_get().unwrap_err();
    /// assert_eq!(seen, "no");
    /// ```
    #[doc(alias("onfailure"))]
    fn on_failure<F: FnOnce(&E)>(self, f: F) -> OnFailure<Self, F> {
        OnFailure { inner: Then::Waiting(self, f) }
    }

    /// Shows the outcome to `f`. If `f` panics, that is logged and changes nothing.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let mut ok = false;
    /// value::<_, Fault>(3).respond(|outcome| ok = outcome.is_ok()).blocking_get().unwrap();
    /// assert!(ok);
    /// ```
    #[doc(alias("add_done_callback"))]
    fn respond<F: FnOnce(&Result<T, E>)>(self, f: F) -> Respond<Self, F> {
        Respond { inner: Then::Waiting(self, f) }
    }

    /// Runs `f` exactly once: when the promise ends, or when it is dropped unfinished. If `f`
    /// panics, that is logged and changes nothing.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let mut ran = false;
    /// drop(value::<_, Fault>(3).ensure(|| ran = true));
    /// assert!(ran);
    /// ```
    #[doc(alias("finally"))]
    fn ensure<F: FnOnce()>(self, f: F) -> Ensure<Self, F> {
        Ensure::new(self, f)
    }

    /// Fails as `TimedOut`, and drops the work, once `timeout` has passed since this call. An
    /// outcome that is ready wins. To leave the work running, put
    /// [`no_cancel`](Self::no_cancel) first.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// # use std::time::Duration;
    /// let never = std::future::pending::<Result<(), Fault>>();
    /// assert_eq!(never.within(Duration::from_millis(1)).blocking_get(), Err(Fault::TimedOut));
    /// ```
    #[doc(alias("f_timeout"))]
    fn within(self, timeout: Duration) -> Within<Self>
    where
        E: FromFault,
    {
        Within(Timed::new(InlineTimer::after(timeout), self))
    }

    /// As [`within`](Self::within), with a deadline that many promises can share: tokio's
    /// `Instant` or the standard one.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let deadline = tokio::time::Instant::now();
    /// assert_eq!(value::<_, Fault>(1).by(deadline).blocking_get(), Ok(1));
    /// ```
    #[doc(alias("f_timeout", "timeout_at"))]
    fn by(self, deadline: impl Into<Instant>) -> Within<Self>
    where
        E: FromFault,
    {
        Within(Timed::new(InlineTimer::at(Some(deadline.into())), self))
    }

    /// Awaits both concurrently. The first failure drops the other.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value::<_, Fault>(1).zip(value("a")).blocking_get(), Ok((1, "a")));
    /// ```
    #[doc(alias("join_"))]
    fn zip<U, B>(self, other: B) -> Zip<Self, B, T, U>
    where
        B: Future<Output = Result<U, E>>,
    {
        Zip::new(self, other)
    }

    /// The first outcome of the two, a failure included. This one wins a tie; the loser is dropped.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let never = std::future::pending::<Result<(), Fault>>();
    /// assert_eq!(never.or(value(())).blocking_get(), Ok(()));
    /// ```
    #[doc(alias("or_", "select_"))]
    fn or<B: Future<Output = Result<T, E>>>(self, other: B) -> Or<Self, B> {
        Or::new(self, other)
    }

    /// Starts the work now, on a task of its own and in the current span. A panic becomes
    /// `Panicked`.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let running = value::<_, Fault>(1).spawn();
    /// assert_eq!(running.blocking_get(), Ok(1));
    /// ```
    #[doc(alias("submit"))]
    fn spawn(self) -> Handle<T, E>
    where
        Self: Send + 'static,
        T: Send + 'static,
        E: Send + 'static,
    {
        let start =
            Start { runtime: runtime::current(), inline: false, reply: CancelReport::default() };
        Handle::start(Box::pin(async { (UserFuture(self).await, None) }), start)
    }

    /// As [`spawn`](Self::spawn), but nothing done to the handle stops the work. A failure that the
    /// handle does not deliver becomes a `tracing` error event.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let (resolver, finished) = channel::<(), Fault>();
    /// drop(value(()).proxy_to(resolver).no_cancel());
    /// assert_eq!(finished.blocking_get(), Ok(()));
    /// ```
    #[doc(alias("f_nocancel", "shield"))]
    fn no_cancel(self) -> Handle<T, E>
    where
        Self: Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.spawn().protect()
    }

    /// A future that can be cloned, so that many can await one outcome. The work is dropped with
    /// the last clone. If it panics, so does every reader; put [`catch_panic`](Self::catch_panic)
    /// first to avoid that.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let once = value::<_, Fault>(1).share();
    /// assert_eq!(once.clone().zip(once).blocking_get(), Ok((1, 1)));
    /// ```
    #[doc(alias("shared"))]
    fn share(self) -> Share<Self, T, E>
    where
        T: Clone,
        E: Clone,
    {
        Share::new(self)
    }

    /// Copies the outcome to `resolver`, unless that has one, and passes it on. For an outcome that
    /// is not `Clone`, use [`Resolver::update`].
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let (resolver, copy) = channel();
    /// assert_eq!(value::<_, Fault>(1).proxy_to(resolver).blocking_get(), Ok(1));
    /// assert_eq!(copy.blocking_get(), Ok(1));
    /// ```
    #[doc(alias("proxyto"))]
    fn proxy_to(self, resolver: Resolver<T, E>) -> ProxyTo<Self, T, E>
    where
        T: Clone,
        E: Clone,
    {
        ProxyTo { inner: Then::Waiting(self, resolver) }
    }

    /// Wraps a foreign error type in [`Error`](crate::Error), which can carry a fault.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// # use std::time::Duration;
    /// let lifted = error::<u32, _>("no").lift().within(Duration::from_secs(1));
    /// assert_eq!(lifted.blocking_get(), Err(Error::Task("no")));
    /// ```
    #[doc(alias("map_err"))]
    fn lift(self) -> Lift<Self> {
        Lift { inner: Then::Waiting(self, ()) }
    }

    /// Turns a panic into `Panicked`.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let broken = value(1).map(|_| -> u32 { panic!("oops") }).catch_panic();
    /// assert_eq!(broken.blocking_get(), Err(Fault::Panicked("oops".into())));
    /// ```
    #[doc(alias("catch_unwind"))]
    fn catch_panic(self) -> CatchPanic<Self>
    where
        E: FromFault,
    {
        CatchPanic { inner: Then::Waiting(self, ()) }
    }

    /// Blocks this thread until there is an outcome. It needs no runtime.
    ///
    /// It does not drive a current-thread runtime that the thread has merely entered. So that
    /// runtime's timers, and the bound of `blocking_get_or`, would not fire.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(value::<_, Fault>(1).blocking_get(), Ok(1));
    /// ```
    ///
    /// # Panics
    ///
    /// Inside async code, where blocking could deadlock.
    #[doc(alias("get", "result", "block_on"))]
    #[track_caller]
    fn blocking_get(self) -> Result<T, E> {
        runtime::block_on("blocking_get", self)
    }

    /// Blocks this thread for at most `timeout`, and gives `default` if there is no value by then
    /// or the promise fails. The work is dropped.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// # use std::time::Duration;
    /// assert_eq!(error::<u32, _>("no").blocking_get_or(7, Duration::from_secs(1)), 7);
    /// ```
    ///
    /// # Panics
    ///
    /// Inside async code, where blocking could deadlock.
    #[doc(alias("getorelse"))]
    #[track_caller]
    fn blocking_get_or(self, default: T, timeout: Duration) -> T {
        let bounded = async { self.lift().within(timeout).await };
        runtime::block_on("blocking_get_or", bounded).unwrap_or(default)
    }

    /// Awaits all concurrently, and gives the values in input order. The first failure ends it at
    /// once and drops the rest.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let both = Promise::collect([value::<_, Fault>(1), value(2)]);
    /// assert_eq!(both.blocking_get(), Ok(vec![1, 2]));
    /// ```
    #[doc(alias("f_sequence", "try_join_all"))]
    fn collect(promises: impl IntoIterator<Item = Self>) -> Collect<Self, T> {
        Collect::new(promises)
    }

    /// As [`collect`](Self::collect), without keeping the values.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// assert_eq!(Promise::join([value::<_, Fault>(1), value(2)]).blocking_get(), Ok(()));
    /// ```
    #[doc(alias("wait_all"))]
    fn join(promises: impl IntoIterator<Item = Self>) -> Join<Self> {
        Join::new(promises)
    }

    /// The first outcome, and the other promises in order, still usable. The earliest in the list
    /// wins a tie.
    ///
    /// The others are moved out again, so they must be `Unpin`, as handles, jobs and `Box::pin`
    /// are. Each wake-up polls the whole list.
    ///
    /// ```
    /// # use taskwright::{promise::*, *};
    /// let (first, rest) = Promise::select([value::<_, Fault>(1), value(2)]).blocking_get().unwrap();
    /// assert_eq!(first, Ok(1));
    /// assert_eq!(Promise::collect(rest).blocking_get(), Ok(vec![2]));
    /// ```
    ///
    /// # Errors
    ///
    /// `Empty` for no promises.
    #[doc(alias("select_all"))]
    fn select(promises: impl IntoIterator<Item = Self>) -> Select<Self>
    where
        Self: Unpin,
        E: FromFault,
    {
        Select::new(promises)
    }
}

impl<A: Future<Output = Result<T, E>>, T, E> Promise<T, E> for A {}
