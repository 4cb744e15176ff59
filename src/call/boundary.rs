//! The places where one call ends and other work begins, and what each of them hides.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;

use super::{
    cancel::CurrentRequest, deadline::Deadline, expiry::EarliestTimeout, marks::CurrentMarks,
    options, progress::LastReport,
};
use crate::util::Scoped;

/// A place that some parts of a call's context must not cross, in either direction.
#[derive(Clone, Copy)]
pub(crate) enum Boundary {
    /// Around the user's own code: a task, a fallback, a handler, or an isolated service. The calls
    /// that it makes start afresh, but they still have only the time that is left.
    Base,
    /// Around a call made with `run` or `submit`. It brings options of its own, and it is not part
    /// of whatever stack happens to be polling it. A handle's request to cancel does go in.
    Call,
    /// Around a `ServerLayer`, which turns every refusal inside it into a response.
    Server,
    /// Around the work of `share`. It has many readers, so nothing of the one that polls it applies.
    Share,
    /// Around work that outlives its caller: a job, an exception handler, or the task behind a
    /// handle. No layer polls such work, but a pool's closure may drive its runtime under a deadline.
    Background,
}

/// The parts of the context that a boundary hides.
struct Hidden {
    options: bool,
    cancel_request: bool,
    signals: bool,
    marks: bool,
    timeout: bool,
    deadline: bool,
}

impl Hidden {
    const NOTHING: Self = Self {
        options: false,
        cancel_request: false,
        signals: false,
        marks: false,
        timeout: false,
        deadline: false,
    };
}

impl Boundary {
    #[inline(always)]
    const fn hides(self) -> Hidden {
        let layers = Hidden {
            options: true,
            cancel_request: true,
            signals: true,
            marks: true,
            ..Hidden::NOTHING
        };
        match self {
            Self::Base => layers,
            Self::Call => Hidden { signals: true, marks: true, ..Hidden::NOTHING },
            Self::Server => Hidden { signals: true, ..Hidden::NOTHING },
            Self::Share => Hidden { timeout: true, deadline: true, ..layers },
            Self::Background => Hidden { deadline: true, ..Hidden::NOTHING },
        }
    }

    /// Hides those parts until the guard is dropped. The boundary is a constant wherever this is
    /// called, so only the work for its own parts is compiled.
    #[inline(always)]
    #[must_use]
    pub(crate) fn enter(self) -> impl Sized {
        let hides = self.hides();
        (
            hides.options.then(options::hide),
            hides.cancel_request.then(CurrentRequest::hide),
            hides.signals.then(LastReport::hide),
            hides.marks.then(CurrentMarks::hide),
            hides.timeout.then(EarliestTimeout::hide),
            hides.deadline.then(Deadline::hide),
        )
    }
}

/// A future of the user's, polled behind [`Boundary::Base`].
#[pin_project]
pub(crate) struct UserFuture<F>(#[pin] pub(crate) F);

impl<F: Future> Future for UserFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let _boundary = Boundary::Base.enter();
        self.project().0.poll(cx)
    }
}
