//! Promises that have their outcome from the start.

use std::future::{Ready, ready};

use crate::{Fault, FromFault, util::unwind};

/// A promise of `value`.
///
/// ```
/// # use taskwright::{Fault, Promise, promise};
/// assert_eq!(promise::value::<_, Fault>(1).blocking_get(), Ok(1));
/// ```
#[doc(alias = "f_return")]
pub fn value<T, E>(value: T) -> Ready<Result<T, E>> {
    ready(Ok(value))
}

/// A promise that has failed with `error`.
///
/// ```
/// # use taskwright::{Promise, promise};
/// assert_eq!(promise::error::<(), _>("no").blocking_get(), Err("no"));
/// ```
#[doc(alias("exception", "f_return_error"))]
pub fn error<T, E>(error: E) -> Ready<Result<T, E>> {
    ready(Err(error))
}

/// A promise that has failed as `Cancelled`.
///
/// ```
/// # use taskwright::{Fault, Promise, promise};
/// assert_eq!(promise::cancelled::<(), Fault>().blocking_get(), Err(Fault::Cancelled));
/// ```
#[doc(alias = "f_return_cancelled")]
pub fn cancelled<T, E: FromFault>() -> Ready<Result<T, E>> {
    error(Fault::Cancelled.into())
}

/// Runs `f` now, on this thread. A panic becomes `Panicked`.
///
/// ```
/// # use taskwright::{Promise, promise};
/// let number = promise::eval(|| anyhow::Ok("12".parse::<u32>()?));
/// assert_eq!(number.blocking_get().unwrap(), 12);
/// ```
#[doc(alias = "catch_unwind")]
pub fn eval<T, E: FromFault>(f: impl FnOnce() -> Result<T, E>) -> Ready<Result<T, E>> {
    ready(unwind::catch(f).unwrap_or_else(|panicked| Err(panicked.into())))
}
