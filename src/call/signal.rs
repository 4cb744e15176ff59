//! What the layers know about a result, beside the result itself.
//!
//! A fault travels as the caller's error type, which the layers further out cannot look into. Nor
//! can they tell from a value that it is an HTTP 503. A signal says such things for them.

use super::{Refusal, Verdict};

/// Comes with a call's result, in [`Progress::Done`](super::Progress::Done).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Signal {
    /// Nothing more is known: a value is a success, and an error is a failure of the service.
    #[default]
    None,
    /// One of our layers ended the call, which says nothing about the service.
    Refused(Refusal),
    /// A classifier judged the result, which was a value if `is_ok`. A layer in between may have
    /// turned it into an error since, or the other way round.
    Judged { verdict: Verdict, is_ok: bool },
    /// A timeout ended the call. With `in_queue`, most of its time had gone by in one of our queues.
    TimedOut { in_queue: bool },
}

impl Signal {
    #[inline]
    pub(crate) fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// The verdict on the attempt, whatever has become of its result. A 429 should pause a rate
    /// limit even if a layer in between has made an error of it.
    #[inline]
    pub(crate) fn verdict(self) -> Option<Verdict> {
        match self {
            Self::Judged { verdict, .. } => Some(verdict),
            _ => None,
        }
    }

    /// The verdict, if `outcome` is still of the kind that was judged.
    #[inline]
    pub(crate) fn verdict_on<T, E>(self, outcome: &Result<T, E>) -> Option<Verdict> {
        match self {
            Self::Judged { verdict, is_ok } if is_ok == outcome.is_ok() => Some(verdict),
            _ => None,
        }
    }

    /// What is left when a layer fails a call that had a value. A verdict on that value stays, for
    /// [`verdict`](Self::verdict). Anything else was about an earlier error, not about the new one.
    pub(crate) fn after_value_became_error(self) -> Self {
        match self {
            Self::Judged { is_ok: true, .. } => self,
            _ => Self::None,
        }
    }

    /// What is left when a layer turns an error into a value. A verdict on an earlier value must not
    /// be taken for one on the new value.
    pub(crate) fn after_error_became_value(self) -> Self {
        match self {
            Self::Judged { is_ok: true, .. } => Self::None,
            _ => self,
        }
    }

    /// Whether a result that is a value has a verdict other than `Answered`.
    #[inline]
    pub(crate) fn calls_value_a_failure(self) -> bool {
        self.is_failure(&Ok::<(), ()>(()))
    }

    #[inline]
    pub(crate) fn is_failure<T, E>(self, outcome: &Result<T, E>) -> bool {
        match self.verdict_on(outcome) {
            Some(verdict) => verdict != Verdict::Answered,
            None => outcome.is_err(),
        }
    }
}
