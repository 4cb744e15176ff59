//! Promises of different types at once.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;

use super::{Map, Promise, Zip};
use crate::util::opaque_debug;

/// Awaits a tuple of up to 8 promises concurrently. The first failure drops the rest.
///
/// ```
/// # use taskwright::{Fault, Promise, promise::{self, value}};
/// let all = promise::zip((value::<_, Fault>(1), value("two"), value(3.0)));
/// assert_eq!(all.blocking_get(), Ok((1, "two", 3.0)));
/// ```
#[doc(alias = "f_zip")]
pub fn zip<P: PromiseTuple>(promises: P) -> Zipped<P::Joined> {
    Zipped(promises.join_all())
}

/// Awaits a function and a tuple of up to 8 arguments concurrently, then calls it. The first
/// failure drops the rest.
///
/// ```
/// # use taskwright::{Fault, Promise, promise::{self, value}};
/// let repeat = value::<_, Fault>(|text: &str, times: usize| text.repeat(times));
/// let call = promise::apply(repeat, (value("ab"), value(2)));
/// assert_eq!(call.blocking_get(), Ok("abab".to_owned()));
/// ```
#[doc(alias = "f_apply")]
pub fn apply<A, F, P>(f: A, arguments: P) -> Apply<A, P::Joined, F, P::Values>
where
    A: Future<Output = Result<F, P::Error>>,
    F: CallWith<P::Values>,
    P: PromiseTuple,
{
    Apply(Zip::new(f, arguments.join_all()))
}

/// The future of [`zip`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Zipped<J>(#[pin] J);

impl<J: Future> Future for Zipped<J> {
    type Output = J::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<J::Output> {
        self.project().0.poll(cx)
    }
}

/// The future of [`apply`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Apply<A, J, F, Values>(#[pin] Zip<A, J, F, Values>);

impl<A, J, F, Values, E> Future for Apply<A, J, F, Values>
where
    A: Future<Output = Result<F, E>>,
    J: Future<Output = Result<Values, E>>,
    F: CallWith<Values>,
{
    type Output = Result<F::Output, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll(cx).map_ok(|(f, values)| f.call_with(values))
    }
}

opaque_debug!(Zipped<J>, Apply<A, J, F, Values>);

/// A tuple of 1 to 8 promises with one error type. This trait is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a tuple of 1 to 8 promises with one error type",
    note = "for a list of promises of one type, use `Promise::collect`"
)]
pub trait PromiseTuple: Sealed {
    /// The tuple of their values.
    type Values;
    /// The error type that the promises share.
    type Error;
    #[doc(hidden)]
    type Joined: Future<Output = Result<Self::Values, Self::Error>>;

    #[doc(hidden)]
    fn join_all(self) -> Self::Joined;
}

pub trait Sealed {}

/// A function that takes the elements of the tuple `Values` as its arguments. This trait is sealed.
pub trait CallWith<Values>: SealedCall<Values> {
    /// The function's return type.
    type Output;

    #[doc(hidden)]
    fn call_with(self, values: Values) -> Self::Output;
}

pub trait SealedCall<Values> {}

/// `a, b, c` becomes `(a, (b, c))`, as a type or as a pattern.
macro_rules! nested {
    ($last:ident) => { $last };
    ($first:ident, $($rest:ident),+) => { ($first, nested!($($rest),+)) };
}

/// Names the type of the nested `Zip` that `zipped!` builds.
macro_rules! zipped_type {
    ($last:ident $value:ident) => { $last };
    ($first:ident $value:ident, $($rest:ident $values:ident),+) => {
        Zip<$first, zipped_type!($($rest $values),+), $value, nested!($($values),+)>
    };
}

/// `a, b, c` becomes `Zip::new(a, Zip::new(b, c))`.
macro_rules! zipped {
    ($last:ident) => { $last };
    ($first:ident, $($rest:ident),+) => { Zip::new($first, zipped!($($rest),+)) };
}

/// Implements the traits for the given tuple and every shorter one.
macro_rules! tuples {
    (@one $($name:ident $promise:ident $value:ident),+) => {
        impl<$($promise),+> Sealed for ($($promise,)+) {}

        impl<Error, $($promise: Future<Output = Result<$value, Error>>, $value),+> PromiseTuple
            for ($($promise,)+)
        {
            type Values = ($($value,)+);
            type Error = Error;
            type Joined =
                Map<zipped_type!($($promise $value),+), fn(nested!($($value),+)) -> Self::Values>;

            fn join_all(self) -> Self::Joined {
                let ($($name,)+) = self;
                zipped!($($name),+).map(|nested!($($name),+)| ($($name,)+))
            }
        }

        impl<Function: FnOnce($($value),+) -> Output, Output, $($value),+> SealedCall<($($value,)+)>
            for Function {}

        impl<Function: FnOnce($($value),+) -> Output, Output, $($value),+> CallWith<($($value,)+)>
            for Function
        {
            type Output = Output;

            fn call_with(self, ($($name,)+): ($($value,)+)) -> Output {
                self($($name),+)
            }
        }
    };
    () => {};
    ($name:ident $promise:ident $value:ident $(, $names:ident $promises:ident $values:ident)*) => {
        tuples!(@one $name $promise $value $(, $names $promises $values)*);
        tuples!($($names $promises $values),*);
    };
}

tuples!(a A Ta, b B Tb, c C Tc, d D Td, e E Te, f F Tf, g G Tg, h H Th);
