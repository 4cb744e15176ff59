//! Keeps a panic in user code from travelling further than it should.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
    task::Poll,
};

use futures::FutureExt;
use tracing::subscriber::NoSubscriber;

use crate::{Fault, FromFault};

/// Emits a `tracing` event, and ignores a panic in the subscriber.
macro_rules! emit {
    ($level:ident, $($event:tt)+) => {
        crate::util::unwind::ignore(|| tracing::$level!($($event)+))
    };
}
pub(crate) use emit;

/// Writes a failure that nobody receives to standard error, unless a `tracing` subscriber is set. The
/// caller emits it as an event too.
#[cold]
pub(crate) fn print_if_no_subscriber(failure: std::fmt::Arguments<'_>) {
    if tracing::dispatcher::get_default(|current| current.is::<NoSubscriber>()) {
        // Printing panics if standard error is closed, and formatting runs the user's code.
        ignore(|| eprintln!("taskwright: {failure}"));
    }
}

type Payload = Box<dyn Any + Send>;

#[cold]
fn to_fault(payload: Payload) -> Fault {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let fault = Fault::Panicked(text.unwrap_or("(the payload is not a string)").into());
    ignore(|| drop(payload));
    fault
}

#[cold]
fn log(callback: &'static str, payload: Payload) {
    let fault = to_fault(payload);
    emit!(error, callback, %fault, "a callback panicked");
}

/// Runs `f` and ignores its panic, for code whose panic cannot even be logged. The panic hook has
/// still reported it.
#[inline]
pub(crate) fn ignore(f: impl FnOnce()) {
    // Dropping a payload of an unknown type could panic again, so such a payload is leaked.
    if let Err(payload) = catch_unwind(AssertUnwindSafe(f))
        && !(payload.is::<&str>() || payload.is::<String>())
    {
        std::mem::forget(payload);
    }
}

/// Runs `f`, turning a panic into [`Fault::Panicked`].
#[inline]
pub(crate) fn catch<T>(f: impl FnOnce() -> T) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(f)).map_err(to_fault)
}

/// Runs one poll, turning a panic into the outcome.
#[inline]
pub(crate) fn catch_poll<T, E: FromFault>(
    poll: impl FnOnce() -> Poll<Result<T, E>>,
) -> Poll<Result<T, E>> {
    catch_unwind(AssertUnwindSafe(poll))
        .unwrap_or_else(|payload| Poll::Ready(Err(to_fault(payload).into())))
}

/// Runs a callback whose panic has no caller to go to. A panic is logged, and gives `None`.
#[inline]
pub(crate) fn contain<T>(callback: &'static str, f: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(f)).map_err(|payload| log(callback, payload)).ok()
}

/// Drops a user's value, and logs a panic in its destructor instead of unwinding.
#[inline]
pub(crate) fn discard<T>(value: T) {
    contain("drop", || drop(value));
}

/// Awaits `future`, turning a panic into [`Fault::Panicked`].
pub(crate) async fn catch_async<F: Future>(future: F) -> Result<F::Output, Fault> {
    AssertUnwindSafe(future).catch_unwind().await.map_err(to_fault)
}
