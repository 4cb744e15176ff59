//! The places where one call ends and other work begins, and what each of them hides.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;

use super::{
    Options, Signal,
    cancel::CurrentRequest,
    deadline::Deadline,
    expiry::EarliestTimeout,
    neighbours::{MarksInside, RolesOutside},
    options::CurrentOptions,
    progress::{LastReport, LastSignal},
};
use crate::util::{Rare, Scoped};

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
    #[cfg(feature = "http")]
    Server,
    /// Around the work of `share`. It has many readers, so nothing of the one that polls it applies.
    Share,
    /// Around work that outlives its caller: a job, an exception handler, or the task behind a
    /// handle. No layer polls such work, but a pool's closure may drive its runtime under a deadline.
    Background,
}

// The parts of the context, as bits.
const OPTIONS: u8 = 1;
const CANCEL_REQUEST: u8 = 1 << 1;
const SIGNALS: u8 = 1 << 2;
const NEIGHBOURS: u8 = 1 << 3;
const TIMEOUT: u8 = 1 << 4;
const DEADLINE: u8 = 1 << 5;

impl Boundary {
    /// The parts of the context that this boundary hides.
    pub(crate) const fn hides(self) -> u8 {
        match self {
            Self::Base => OPTIONS | CANCEL_REQUEST | SIGNALS | NEIGHBOURS,
            Self::Call => SIGNALS | NEIGHBOURS,
            #[cfg(feature = "http")]
            Self::Server => SIGNALS,
            Self::Share => OPTIONS | CANCEL_REQUEST | SIGNALS | NEIGHBOURS | TIMEOUT | DEADLINE,
            Self::Background => DEADLINE,
        }
    }
}

/// Enters a [`Boundary`], until the guard is dropped: `let _boundary = boundary!(Base);`.
///
/// This is a macro so that the boundary is a constant in the guard's type, and only the work for its
/// own parts is compiled.
macro_rules! boundary {
    ($name:ident) => {
        crate::call::BoundaryGuard::<{ crate::call::Boundary::$name.hides() }>::enter()
    };
}
pub(crate) use boundary;

/// Keeps what a boundary has hidden, and puts it back on drop. The other fields are not used.
#[must_use]
pub(crate) struct BoundaryGuard<const HIDES: u8> {
    options: Rare<Arc<Options>>,
    cancel_request: Saved<CurrentRequest>,
    report: Saved<LastReport>,
    signal: Saved<LastSignal>,
    roles: Saved<RolesOutside>,
    marks: Saved<MarksInside>,
    timeout: Saved<EarliestTimeout>,
    deadline: Saved<Deadline>,
}

type Saved<Part> = <Part as Scoped>::Value;

impl<const HIDES: u8> BoundaryGuard<HIDES> {
    #[inline(always)]
    pub(crate) fn enter() -> Self {
        Self {
            options: Self::hide::<CurrentOptions>(OPTIONS).into(),
            cancel_request: Self::hide::<CurrentRequest>(CANCEL_REQUEST),
            report: Self::hide::<LastReport>(SIGNALS),
            // Whoever reads it has cleared it first.
            signal: if HIDES & SIGNALS != 0 { LastSignal::get() } else { Signal::NONE },
            roles: Self::hide::<RolesOutside>(NEIGHBOURS),
            marks: Self::hide::<MarksInside>(NEIGHBOURS),
            timeout: Self::hide::<EarliestTimeout>(TIMEOUT),
            deadline: Self::hide::<Deadline>(DEADLINE),
        }
    }

    #[inline(always)]
    fn hide<Part: Scoped>(bit: u8) -> Saved<Part> {
        if HIDES & bit != 0 { Part::replace(Default::default()) } else { Default::default() }
    }

    #[inline(always)]
    fn restore<Part: Scoped>(bit: u8, saved: Saved<Part>) {
        if HIDES & bit != 0 {
            Part::set(saved);
        }
    }
}

impl<const HIDES: u8> Drop for BoundaryGuard<HIDES> {
    #[inline(always)]
    fn drop(&mut self) {
        self.restore_all();
    }
}

impl<const HIDES: u8> BoundaryGuard<HIDES> {
    /// The same as dropping the guard, for a hot path. The compiler leaves a drop out of line.
    #[inline(always)]
    pub(crate) fn leave(mut self) {
        self.restore_all();
        std::mem::forget(self);
    }

    #[inline(always)]
    fn restore_all(&mut self) {
        // Most calls have no options to put back.
        if HIDES & OPTIONS != 0 && self.options.is_some() {
            Self::restore::<CurrentOptions>(OPTIONS, self.options.take());
        }
        Self::restore::<CurrentRequest>(CANCEL_REQUEST, self.cancel_request);
        Self::restore::<LastReport>(SIGNALS, self.report);
        Self::restore::<LastSignal>(SIGNALS, self.signal);
        Self::restore::<RolesOutside>(NEIGHBOURS, self.roles);
        Self::restore::<MarksInside>(NEIGHBOURS, self.marks);
        Self::restore::<EarliestTimeout>(TIMEOUT, self.timeout);
        Self::restore::<Deadline>(DEADLINE, self.deadline);
    }
}

/// A future of the user's, polled behind [`Boundary::Base`].
#[pin_project]
pub(crate) struct UserFuture<F>(#[pin] pub(crate) F);

impl<F: Future> Future for UserFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let _boundary = boundary!(Base);
        self.project().0.poll(cx)
    }
}
