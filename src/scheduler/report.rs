//! The report that the exception handler receives.

use std::{error::Error as StdError, fmt, panic::Location};

use super::JobRef;
use crate::{BoxError, Error, Fault};

/// A failure that no waiter took. It displays as one line, with the error and the place of the
/// spawn.
#[derive(Debug)]
pub struct Report {
    kind: ReportKind,
    message: String,
    job: Option<JobRef>,
    error: Option<BoxError>,
    location: &'static Location<'static>,
}

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReportKind {
    /// The job returned an error or ran past its own timeout.
    Failed,
    /// The job panicked.
    Panicked,
    /// The job did not end within the time allowed for closing it.
    CloseTimedOut,
}

impl Report {
    /// A report of kind `Failed`, located at the caller, for
    /// [`call_exception_handler`](super::Scheduler::call_exception_handler).
    #[track_caller]
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            kind: ReportKind::Failed,
            message: message.into(),
            job: None,
            error: None,
            location: Location::caller(),
        }
    }

    /// Attaches an error.
    #[must_use]
    pub fn with_error(mut self, error: impl Into<BoxError>) -> Self {
        self.error = Some(error.into());
        self
    }

    pub(super) fn failure(job: JobRef, failure: Error<BoxError>) -> Self {
        match failure {
            Error::Fault(panic @ Fault::Panicked(_)) => {
                Self::about(job, ReportKind::Panicked, "panicked").with_error(panic)
            }
            failure => Self::about(job, ReportKind::Failed, "failed").with_error(failure.flatten()),
        }
    }

    pub(super) fn overrun(job: JobRef) -> Self {
        Self::about(job, ReportKind::CloseTimedOut, "did not close in time")
    }

    fn about(job: JobRef, kind: ReportKind, what: &str) -> Self {
        Self {
            kind,
            message: match job.name() {
                Some(name) => format!("job {name:?} {what}"),
                None => format!("job {} {what}", job.id()),
            },
            location: job.record.location,
            job: Some(job),
            error: None,
        }
    }

    /// What went wrong.
    pub fn kind(&self) -> ReportKind {
        self.kind
    }

    /// A few words that name the job, without the error's text.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The job, unless the report came from [`Report::new`].
    pub fn job(&self) -> Option<&JobRef> {
        self.job.as_ref()
    }

    /// The job's error; a [`Fault`] for a panic or a timeout; `None` for an overrun.
    ///
    /// An `anyhow::Error` keeps its text and its causes, but cannot be downcast once it is boxed.
    pub fn error(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.error.as_deref()
    }

    /// Takes out the [error](Self::error).
    pub fn into_error(self) -> Option<BoxError> {
        self.error
    }

    /// Where the job was spawned.
    pub fn location(&self) -> &'static Location<'static> {
        self.location
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        let error = self.error().map(|error| match error.downcast_ref() {
            // The message already says "panicked", so only the panic's own text follows.
            Some(Fault::Panicked(panic)) if self.kind == ReportKind::Panicked => panic,
            _ => error as &dyn StdError,
        });
        for cause in std::iter::successors(error, |cause| (*cause).source()) {
            write!(f, ": {cause}")?;
        }
        write!(f, " (from {})", self.location)
    }
}
