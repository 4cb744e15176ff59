//! The typed part of a job: first its future, then its outcome.

use std::mem;

use futures::future::BoxFuture;

use crate::{BoxError, Error, Fault, util::Mutex};

/// What a job's future may give: `()`, or `Result<T, E>` with `E: Into<BoxError>`.
///
/// A job that never ends, with the output `!`, is one too. This trait is sealed.
#[diagnostic::on_unimplemented(
    message = "a job cannot have the output `{Self}`",
    label = "a job's future must give `()` or a `Result`",
    note = "wrap a plain value in `Ok`, as in `Ok::<_, taskwright::Fault>(value)`, or discard it with `;`",
    note = "in a `Result<T, E>`, both must be `Send + 'static`, and `E` must convert into `BoxError`"
)]
pub trait JobOutput: Sealed {
    /// The value that awaiting the job returns.
    type Value: Send + 'static;
    /// The job's error type, which is [`Fault`] for a job that has no error of its own.
    type Error: Into<BoxError> + Send + 'static;

    #[doc(hidden)]
    fn into_result(self) -> Result<Self::Value, Self::Error>;
}

pub trait Sealed {}

impl Sealed for () {}
impl JobOutput for () {
    type Value = ();
    type Error = Fault;

    fn into_result(self) -> Result<(), Fault> {
        Ok(())
    }
}

impl<T, E> Sealed for Result<T, E> {}
impl<T: Send + 'static, E: Into<BoxError> + Send + 'static> JobOutput for Result<T, E> {
    type Value = T;
    type Error = E;

    fn into_result(self) -> Self {
        self
    }
}

/// Names `!`, which stable Rust allows only as a return type.
pub trait Returns {
    type Output;
}

impl<T> Returns for fn() -> T {
    type Output = T;
}

type Never = <fn() -> ! as Returns>::Output;

impl Sealed for Never {}
impl JobOutput for Never {
    type Value = ();
    type Error = Fault;

    fn into_result(self) -> Result<(), Fault> {
        self
    }
}

/// A [`JobOutput`], or the [`Outcome`] of one of the scheduler's own futures.
pub(super) trait IntoOutcome {
    type Value: Send + 'static;
    type Error: Into<BoxError> + Send + 'static;

    fn into_outcome(self) -> Outcome<Self::Value, Self::Error>;
}

/// The result of a daemon's future. It is `None` if the daemon was stopped before it had a result.
pub(super) struct Outcome<T, E>(pub(super) Option<Result<T, Error<E>>>);

impl<O: JobOutput> IntoOutcome for O {
    type Value = O::Value;
    type Error = O::Error;

    fn into_outcome(self) -> Outcome<O::Value, O::Error> {
        Outcome(Some(self.into_result().map_err(Error::Task)))
    }
}

impl<T: Send + 'static, E: Into<BoxError> + Send + 'static> IntoOutcome for Outcome<T, E> {
    type Value = T;
    type Error = E;

    fn into_outcome(self) -> Self {
        self
    }
}

/// How a runner's work on a job ended.
#[derive(Clone, Copy)]
pub(super) enum Exit {
    Value,
    Failure,
    Stopped,
}

/// A job's body without its types.
pub(super) trait Body: Send + Sync {
    /// Returns a future that runs the job's own future, stores the outcome in this body, and says
    /// what kind of outcome that is. It is called at most once.
    fn start(&self) -> BoxFuture<'_, Exit>;

    /// Stores a panic as the job's outcome, and drops whatever the body held.
    fn store_fault(&self, fault: Fault);

    /// Whether the value's type has a destructor. If not, an unwanted value can stay in the body.
    fn value_needs_drop(&self) -> bool;

    /// Empties the body. A failure is returned, and a value or an unstarted future is dropped.
    fn clear(&self) -> Option<Error<BoxError>>;
}

/// The view of a body that a `Job<T, E>` has. It names the outcome's types, but not the future's.
pub(super) trait TypedBody<T, E>: Body {
    fn take_outcome(&self) -> Option<Result<T, Error<E>>>;
}

/// Holds the future inline until it starts, so that a pending job is one allocation.
pub(super) struct InlineBody<F, T, E>(Mutex<BodyContent<F, T, E>>);

enum BodyContent<F, T, E> {
    Future(F),
    Value(T),
    /// The error is boxed, because it would otherwise be the largest part of most pending jobs.
    Failure(Box<Error<E>>),
    Nothing,
}

impl<F, T, E> InlineBody<F, T, E> {
    pub(super) fn new(future: F) -> Self {
        Self(Mutex::new(BodyContent::Future(future)))
    }

    /// Returns the old content, so that its destructor runs after the lock is released.
    fn replace(&self, next: BodyContent<F, T, E>) -> BodyContent<F, T, E> {
        mem::replace(&mut *self.0.lock(), next)
    }
}

impl<F, T, E> Body for InlineBody<F, T, E>
where
    F: Future<Output: IntoOutcome<Value = T, Error = E>> + Send,
    T: Send,
    E: Into<BoxError> + Send,
{
    fn start(&self) -> BoxFuture<'_, Exit> {
        Box::pin(async move {
            let future = match self.replace(BodyContent::Nothing) {
                BodyContent::Future(future) => future,
                _ => unreachable!("a job starts once"),
            };
            let (content, exit) = match future.await.into_outcome().0 {
                Some(Ok(value)) => (BodyContent::Value(value), Exit::Value),
                Some(Err(error)) => (BodyContent::Failure(Box::new(error)), Exit::Failure),
                None => return Exit::Stopped,
            };
            self.replace(content);
            exit
        })
    }

    fn store_fault(&self, fault: Fault) {
        self.replace(BodyContent::Failure(Box::new(fault.into())));
    }

    fn value_needs_drop(&self) -> bool {
        mem::needs_drop::<T>()
    }

    fn clear(&self) -> Option<Error<BoxError>> {
        self.take_outcome()?.err().map(boxed)
    }
}

impl<F, T, E> TypedBody<T, E> for InlineBody<F, T, E>
where
    Self: Body,
{
    fn take_outcome(&self) -> Option<Result<T, Error<E>>> {
        match self.replace(BodyContent::Nothing) {
            BodyContent::Value(value) => Some(Ok(value)),
            BodyContent::Failure(error) => Some(Err(*error)),
            BodyContent::Future(_) | BodyContent::Nothing => None,
        }
    }
}

pub(super) fn boxed<E: Into<BoxError>>(error: Error<E>) -> Error<BoxError> {
    match error {
        Error::Task(error) => Error::Task(error.into()),
        Error::Fault(fault) => Error::Fault(fault),
    }
}
