//! The requests that the built-in bases take: closures and bound calls.

use std::future::{Ready, ready};

use super::bind::{BoundCall, FlatCall};

/// Only this crate can make one, which seals the traits that ask for it.
#[derive(Debug)]
pub struct Seal(pub(super) ());

/// A request for [`Executor::tokio`](super::Executor::tokio): a closure that returns a future of a
/// `Result`, or a call of a bound function that does.
///
/// This trait is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task for `Executor::tokio()`",
    label = "expected a closure that returns a future of a `Result`",
    note = "write `|| async {{ Ok(value) }}`",
    note = "for a blocking closure, use `Executor::thread_pool(n)` or `Executor::sync()`"
)]
pub trait AsyncTask {
    /// The future of the task's outcome.
    type Future: Future;

    #[doc(hidden)]
    fn start(self, seal: Seal) -> Self::Future;
}

/// A request for a thread pool or [`Executor::sync`](super::Executor::sync): a closure that
/// returns a `Result`, or a call of a bound function that does.
///
/// This trait is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task for a thread pool or `Executor::sync()`",
    label = "expected a plain closure that returns a `Result`",
    note = "write `|| Ok(value)`",
    note = "for an async closure, use `Executor::tokio()`"
)]
pub trait BlockingTask {
    /// The future of the task's outcome: ready at once, except under `flat_bind`.
    type Future: Future;

    #[doc(hidden)]
    fn start(self, seal: Seal) -> Self::Future;
}

#[diagnostic::do_not_recommend]
impl<F: FnOnce() -> Fut, Fut: Future<Output: IsResult>> AsyncTask for F {
    type Future = Fut;

    fn start(self, _: Seal) -> Fut {
        self()
    }
}

#[diagnostic::do_not_recommend]
impl<F: Fn(A) -> Fut, A, Fut: Future<Output: IsResult>> AsyncTask for BoundCall<F, A> {
    type Future = Fut;

    fn start(self, _: Seal) -> Fut {
        self.call()
    }
}

#[diagnostic::do_not_recommend]
impl<F: Fn(A) -> Fut, A, Fut: Future<Output: IsResult>> AsyncTask for FlatCall<F, A> {
    type Future = Fut;

    fn start(self, _: Seal) -> Fut {
        self.0.call()
    }
}

#[diagnostic::do_not_recommend]
impl<F: FnOnce() -> O, O: IsResult> BlockingTask for F {
    type Future = Ready<O>;

    fn start(self, _: Seal) -> Ready<O> {
        ready(self())
    }
}

#[diagnostic::do_not_recommend]
impl<F: Fn(A) -> O, A, O: IsResult> BlockingTask for BoundCall<F, A> {
    type Future = Ready<O>;

    fn start(self, _: Seal) -> Ready<O> {
        ready(self.call())
    }
}

#[diagnostic::do_not_recommend]
impl<F: Fn(A) -> Fut, A, Fut: Future<Output: IsResult>> BlockingTask for FlatCall<F, A> {
    type Future = Fut;

    fn start(self, _: Seal) -> Fut {
        self.0.call()
    }
}

/// As a trait bound rather than a type equality, a wrong output gets the messages above.
pub trait IsResult {}

impl<T, E> IsResult for Result<T, E> {}
