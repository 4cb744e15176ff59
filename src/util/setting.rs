//! Functions that a builder may or may not have been given, without boxing them.

use std::time::Duration;

/// The default of a `when` setting, which picks every error that no verdict calls an answer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AnyError;

/// Stands in a builder's type for a function that was not given.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Unset;

/// `Fn(&E) -> bool`, or [`AnyError`].
#[diagnostic::on_unimplemented(message = "`{Self}` does not take this call's error, `&{E}`")]
pub trait Picks<E> {
    /// `None` if no function was given.
    fn picks(&self, error: &E) -> Option<bool>;

    /// Whether the error is neither a failure nor an answer, so that the layer must not count it.
    #[inline]
    fn ignores(&self, _: &E) -> bool {
        false
    }
}

impl<E> Picks<E> for AnyError {
    #[inline]
    fn picks(&self, _: &E) -> Option<bool> {
        None
    }
}

impl<E, F: Fn(&E) -> bool> Picks<E> for F {
    #[inline]
    fn picks(&self, error: &E) -> Option<bool> {
        Some(self(error))
    }
}

/// `Fn(&T) -> Option<Duration>`, or [`Unset`].
pub trait DurationFrom<T> {
    fn duration_from(&self, source: &T) -> Option<Duration>;
}

impl<T> DurationFrom<T> for Unset {
    #[inline]
    fn duration_from(&self, _: &T) -> Option<Duration> {
        None
    }
}

impl<T, F: Fn(&T) -> Option<Duration>> DurationFrom<T> for F {
    fn duration_from(&self, source: &T) -> Option<Duration> {
        self(source)
    }
}

/// `Fn(u32, &E, Duration)`, or [`Unset`].
pub trait SeesRetry<E> {
    fn see_retry(&self, attempt: u32, error: &E, wait: Duration);
}

impl<E> SeesRetry<E> for Unset {
    fn see_retry(&self, _: u32, _: &E, _: Duration) {}
}

impl<E, F: Fn(u32, &E, Duration)> SeesRetry<E> for F {
    fn see_retry(&self, attempt: u32, error: &E, wait: Duration) {
        self(attempt, error, wait);
    }
}
