//! What the library itself has to report, and how that reaches the caller's error type.

use std::{error::Error as StdError, io, ops::Deref, sync::Arc};

/// Any error, boxed. The same type as tower's `BoxError`.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// An ending that the library brought about, rather than the task.
///
/// It arrives as the caller's own error type, through `From<Fault>`:
///
/// ```
/// use std::time::Duration;
/// use taskwright::{Fault, Promise};
///
/// #[derive(Debug, thiserror::Error)]
/// enum AppError {
///     #[error(transparent)]
///     Fault(#[from] Fault),
/// }
///
/// let never = std::future::pending::<Result<(), AppError>>();
/// let outcome = never.within(Duration::ZERO).blocking_get();
/// assert!(matches!(outcome, Err(AppError::Fault(Fault::TimedOut))));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Fault {
    /// A deadline passed first.
    #[error("timed out")]
    TimedOut,
    /// The work was stopped before it ended.
    #[error("cancelled")]
    Cancelled,
    /// The work came after shutdown or close.
    #[error("closed to new work")]
    Closed,
    /// A limit did not let the work start: a queue was full or was shed, a rate limit had no token,
    /// or there were too many keys. [`Refused`](crate::Refused) tells which.
    #[error("rejected: a limit was reached")]
    Rejected,
    /// The predicate of `Promise::filter` said no.
    #[error("the value did not pass the filter")]
    Filtered,
    /// Every resolver was dropped without giving an outcome.
    #[error("abandoned: every resolver was dropped")]
    Abandoned,
    /// A race among no futures.
    #[error("no futures to choose from")]
    Empty,
    /// The work panicked.
    #[error("panicked: {0}")]
    Panicked(Panic),
    /// The poll function failed. Its error is the [source](StdError::source).
    #[error("the poll function failed")]
    Poll(#[source] PollError),
    /// A worker died or could not be used.
    #[error("{0}")]
    Worker(WorkerError),
    /// A circuit breaker is open, so the call was not made.
    #[error("the circuit breaker is open")]
    CircuitOpen,
}

/// An error type that can carry a [`Fault`]: every type with `From<Fault>`.
#[diagnostic::on_unimplemented(
    message = "the error type `{Self}` cannot carry a `taskwright::Fault`",
    label = "timeouts, cancellation and panics are reported through this error type",
    note = "if the type is yours, implement `From<Fault>`; with thiserror, add the variant `Fault(#[from] taskwright::Fault)`",
    note = "if it is not, call `.lift()` on the future or wrap the service in `LiftLayer`, which give `taskwright::Error<{Self}>`; `Error::flatten_with` turns that back into `{Self}`",
    note = "for a server whose error is `Infallible`, such as axum, put the layers in a `taskwright::http::ServerLayer`",
    note = "`anyhow::Error`, `BoxError` and `std::io::Error` work as they are"
)]
pub trait FromFault: From<Fault> {}

#[diagnostic::do_not_recommend]
impl<E: From<Fault>> FromFault for E {}

/// A task's error or a [`Fault`], for an error type that is not yours to change.
///
/// `Promise::lift` and [`LiftLayer`](crate::layer::LiftLayer) produce it, and
/// [`flatten_with`](Self::flatten_with) turns it back.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
pub enum Error<E> {
    /// The task's own error.
    #[error(transparent)]
    Task(E),
    /// The library's.
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl<E> Error<E> {
    /// Goes back to `E`, for a type that can carry a fault. `Error<BoxError>` needs this for `?`.
    pub fn flatten(self) -> E
    where
        E: FromFault,
    {
        self.flatten_with(E::from)
    }

    /// Goes back to `E`, with `f` to say a fault in its terms. The task's own error is unchanged.
    ///
    /// This is for frameworks that need their own error type back, as tonic needs its `Status`.
    ///
    /// ```
    /// use taskwright::{Error, Fault};
    ///
    /// let status = |error: Error<u16>| error.flatten_with(|fault| match fault {
    ///     Fault::TimedOut => 504,
    ///     _ => 503,
    /// });
    /// assert_eq!(status(Error::Task(401)), 401);
    /// assert_eq!(status(Error::Fault(Fault::TimedOut)), 504);
    /// ```
    pub fn flatten_with(self, f: impl FnOnce(Fault) -> E) -> E {
        match self {
            Self::Task(error) => error,
            Self::Fault(fault) => f(fault),
        }
    }
}

/// The fault stays inside, where [`io::Error::downcast`] finds it.
impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        let kind = match fault {
            Fault::TimedOut => io::ErrorKind::TimedOut,
            Fault::Closed | Fault::Abandoned => io::ErrorKind::BrokenPipe,
            Fault::Rejected | Fault::CircuitOpen => io::ErrorKind::ResourceBusy,
            Fault::Filtered => io::ErrorKind::InvalidData,
            Fault::Empty => io::ErrorKind::InvalidInput,
            // Not `Interrupted`: I/O loops take that as a reason to try again.
            Fault::Cancelled | Fault::Panicked(_) | Fault::Poll(_) | Fault::Worker(_) => {
                io::ErrorKind::Other
            }
        };
        Self::new(kind, fault)
    }
}

/// What is known of a panic. Derefs to its message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize), serde(transparent))]
#[error("{0}")]
pub struct Panic(Arc<str>);

impl From<&str> for Panic {
    fn from(message: &str) -> Self {
        Self(message.into())
    }
}

impl Deref for Panic {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// A poll function's error, shared by the calls that it failed. Derefs to that error.
///
/// Two are equal if they come from the same failed poll.
#[derive(Clone, Debug)]
pub struct PollError(Arc<dyn StdError + Send + Sync>);

impl PollError {
    pub(crate) fn new(error: BoxError) -> Self {
        Self(error.into())
    }
}

impl Deref for PollError {
    type Target = dyn StdError + Send + Sync;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl PartialEq for PollError {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for PollError {}

/// Only the message crosses to another process.
#[cfg(feature = "process")]
impl serde::Serialize for PollError {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

#[cfg(feature = "process")]
impl<'de> serde::Deserialize<'de> for PollError {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|message| Self::new(message.into()))
    }
}

/// How a worker died, or why it could not be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
#[error("{}", .0.message)]
pub struct WorkerError(Arc<WorkerFailure>);

#[derive(Debug, PartialEq, Eq)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
struct WorkerFailure {
    kind: WorkerErrorKind,
    message: String,
    exit: Option<Exit>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Exit {
    pub(crate) pid: u32,
    pub(crate) code: Option<i32>,
    pub(crate) signal: Option<i32>,
}

/// The cause of a [`WorkerError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum WorkerErrorKind {
    /// The process died under the task.
    Died,
    /// No thread or process could be started.
    Start,
    /// The task, or the whole program, lacks its registration.
    Unregistered,
    /// The task or its outcome is over the message limit.
    TooLarge,
    /// The task or its outcome could not be encoded or decoded.
    Encoding,
}

impl WorkerErrorKind {
    pub(crate) fn fault(self, message: String, exit: Option<Exit>) -> Fault {
        Fault::Worker(WorkerError(Arc::new(WorkerFailure { kind: self, message, exit })))
    }
}

impl WorkerError {
    /// The cause.
    pub fn kind(&self) -> WorkerErrorKind {
        self.0.kind
    }

    /// The id of the process, if one ended.
    pub fn pid(&self) -> Option<u32> {
        self.0.exit.as_ref().map(|exit| exit.pid)
    }

    /// Its exit code, if it exited by itself.
    pub fn exit_code(&self) -> Option<i32> {
        self.0.exit.as_ref()?.code
    }

    /// The signal that ended it, if one did.
    pub fn signal(&self) -> Option<i32> {
        self.0.exit.as_ref()?.signal
    }
}
