//! What the layers know about a result, beside the result itself.
//!
//! A fault travels as the caller's error type, which the layers further out cannot look into. Nor
//! can they tell from a value that it is an HTTP 503. A signal says such things for them.

use std::time::Duration;

use super::{Refusal, Verdict};
use crate::time::Moment;

/// Comes with a call's result, in [`Progress::Done`](super::Progress::Done). It is one of these:
///
/// - [`NONE`](Self::NONE): a value is a success, and an error is a failure of the service.
/// - A [refusal](Self::refused): one of our layers ended the call, which says nothing of the service.
/// - A [verdict](Self::judged) from a classifier.
/// - [`TIMED_OUT`](Self::TIMED_OUT), or [`TIMED_OUT_IN_QUEUE`](Self::TIMED_OUT_IN_QUEUE).
///
/// Every layer receives and returns one for every call. As an enum of those it would be copied
/// through memory each time, which makes a stack half as slow again. Two scalars stay in registers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Signal {
    kind: SignalKind,
    /// The moment that a refusal names, or the wait that a verdict names. Otherwise it is 0.
    nanos: i64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum SignalKind {
    #[default]
    None,
    TimedOut,
    TimedOutInQueue,
    // The variants of `Refusal`.
    QueueFull,
    Shed,
    RateLimited,
    TooManyKeys,
    CircuitOpen,
    TooLate,
    TokenTooLate,
    Closed,
    OutOfTime,
    ShutDown,
    // The variants of `Verdict`, given to an error.
    AnsweredError,
    FailedError,
    NotSentError,
    ThrottledError,
    // The same, given to a value.
    AnsweredValue,
    FailedValue,
    NotSentValue,
    ThrottledValue,
}

/// In `Signal::nanos`: the verdict names no wait.
const NO_WAIT: i64 = -1;

/// In `Signal::nanos`: the verdict names a wait of 292 years or more, which is as good as for ever.
const ENDLESS_WAIT: i64 = i64::MAX;

impl Signal {
    pub(crate) const NONE: Self = Self { kind: SignalKind::None, nanos: 0 };
    /// A timeout ended the call.
    pub(crate) const TIMED_OUT: Self = Self { kind: SignalKind::TimedOut, nanos: 0 };
    /// A timeout ended the call, most of whose time had gone by in one of our queues.
    pub(crate) const TIMED_OUT_IN_QUEUE: Self =
        Self { kind: SignalKind::TimedOutInQueue, nanos: 0 };

    pub(crate) fn refused(refusal: Refusal) -> Self {
        let (kind, nanos) = match refusal {
            Refusal::QueueFull => (SignalKind::QueueFull, 0),
            Refusal::Shed => (SignalKind::Shed, 0),
            Refusal::RateLimited(at) => (SignalKind::RateLimited, at.as_nanos()),
            Refusal::TooManyKeys => (SignalKind::TooManyKeys, 0),
            Refusal::CircuitOpen(at) => (SignalKind::CircuitOpen, at.as_nanos()),
            Refusal::TooLate(at) => (SignalKind::TooLate, at.as_nanos()),
            Refusal::TokenTooLate(at) => (SignalKind::TokenTooLate, at.as_nanos()),
            Refusal::Closed => (SignalKind::Closed, 0),
            Refusal::OutOfTime => (SignalKind::OutOfTime, 0),
            Refusal::ShutDown => (SignalKind::ShutDown, 0),
        };
        Self { kind, nanos }
    }

    /// A verdict on a result that is a value if `is_ok`, and else an error.
    #[inline]
    pub(crate) fn judged(verdict: Verdict, is_ok: bool) -> Self {
        let (on_value, on_error) = match verdict {
            Verdict::Answered => (SignalKind::AnsweredValue, SignalKind::AnsweredError),
            Verdict::Failed(_) => (SignalKind::FailedValue, SignalKind::FailedError),
            Verdict::NotSent => (SignalKind::NotSentValue, SignalKind::NotSentError),
            Verdict::Throttled(_) => (SignalKind::ThrottledValue, SignalKind::ThrottledError),
        };
        let nanos = match verdict.retry_after() {
            Some(wait) => wait.as_nanos().try_into().unwrap_or(ENDLESS_WAIT),
            None => NO_WAIT,
        };
        Self { kind: if is_ok { on_value } else { on_error }, nanos }
    }

    #[inline]
    pub(crate) fn is_refusal(self) -> bool {
        (SignalKind::QueueFull..=SignalKind::ShutDown).contains(&self.kind)
    }

    #[inline]
    fn is_verdict(self) -> bool {
        self.kind >= SignalKind::AnsweredError
    }

    #[inline]
    fn is_verdict_on_value(self) -> bool {
        self.kind >= SignalKind::AnsweredValue
    }

    /// Whether one of our layers ended the call, so that it may not have come as far as the service.
    #[inline]
    pub(crate) fn is_refusal_or_timeout(self) -> bool {
        self.kind != SignalKind::None && !self.is_verdict()
    }

    #[inline]
    pub(crate) fn refusal(self) -> Option<Refusal> {
        if self.is_refusal() { self.decode_refusal() } else { None }
    }

    #[cold]
    fn decode_refusal(self) -> Option<Refusal> {
        let at = Moment::from_nanos(self.nanos);
        Some(match self.kind {
            SignalKind::QueueFull => Refusal::QueueFull,
            SignalKind::Shed => Refusal::Shed,
            SignalKind::RateLimited => Refusal::RateLimited(at),
            SignalKind::TooManyKeys => Refusal::TooManyKeys,
            SignalKind::CircuitOpen => Refusal::CircuitOpen(at),
            SignalKind::TooLate => Refusal::TooLate(at),
            SignalKind::TokenTooLate => Refusal::TokenTooLate(at),
            SignalKind::Closed => Refusal::Closed,
            SignalKind::OutOfTime => Refusal::OutOfTime,
            SignalKind::ShutDown => Refusal::ShutDown,
            _ => return None,
        })
    }

    /// The verdict on the attempt, whatever has become of its result. A 429 should pause a rate
    /// limit even if a layer in between has made an error of it.
    #[inline]
    pub(crate) fn verdict(self) -> Option<Verdict> {
        if !self.is_verdict() {
            return None;
        }
        Some(match self.kind {
            SignalKind::FailedValue | SignalKind::FailedError => Verdict::Failed(self.wait()),
            SignalKind::NotSentValue | SignalKind::NotSentError => Verdict::NotSent,
            SignalKind::ThrottledValue | SignalKind::ThrottledError => {
                Verdict::Throttled(self.wait())
            }
            _ => Verdict::Answered,
        })
    }

    fn wait(self) -> Option<Duration> {
        match self.nanos {
            NO_WAIT => None,
            ENDLESS_WAIT => Some(Duration::MAX),
            nanos => Some(Duration::from_nanos(nanos.unsigned_abs())),
        }
    }

    /// The verdict, if `outcome` is still of the kind that was judged. A layer in between may have
    /// turned a value into an error, or the other way round.
    #[inline]
    pub(crate) fn verdict_on<T, E>(self, outcome: &Result<T, E>) -> Option<Verdict> {
        if self.is_verdict_on_value() == outcome.is_ok() { self.verdict() } else { None }
    }

    /// What is left when a layer fails a call that had a value. A verdict on that value stays, for
    /// [`verdict`](Self::verdict). Anything else was about an earlier error, not about the new one.
    pub(crate) fn after_value_became_error(self) -> Self {
        if self.is_verdict_on_value() { self } else { Self::NONE }
    }

    /// What is left when a layer turns an error into a value. A verdict on an earlier value must not
    /// be taken for one on the new value.
    pub(crate) fn after_error_became_value(self) -> Self {
        if self.is_verdict_on_value() { Self::NONE } else { self }
    }

    /// Whether a result that is a value has a verdict other than `Answered`.
    #[inline]
    pub(crate) fn calls_value_a_failure(self) -> bool {
        self.kind > SignalKind::AnsweredValue
    }

    /// Whether `outcome` is a failure, by its verdict or else by being an error.
    #[inline]
    pub(crate) fn is_failure<T, E>(self, outcome: &Result<T, E>) -> bool {
        match outcome {
            Ok(_) => self.calls_value_a_failure(),
            Err(_) => self.kind != SignalKind::AnsweredError,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_refusal_comes_back_as_it_went_in() {
        use Refusal::*;
        for at in [Moment::LONG_AGO, Moment::now(), Moment::NEVER] {
            let timed = [RateLimited(at), CircuitOpen(at), TooLate(at), TokenTooLate(at)];
            for refusal in
                [QueueFull, Shed, TooManyKeys, Closed, OutOfTime, ShutDown].into_iter().chain(timed)
            {
                let signal = Signal::refused(refusal);
                assert!(signal.refusal() == Some(refusal) && signal.is_refusal_or_timeout());
                assert_eq!(signal.verdict(), None);
            }
        }
    }

    #[test]
    fn every_verdict_comes_back_for_the_kind_of_result_that_it_was_given_to() {
        use Verdict::*;
        for wait in [None, Some(Duration::ZERO), Some(Duration::new(7, 1)), Some(Duration::MAX)] {
            for verdict in [Answered, Failed(wait), NotSent, Throttled(wait)] {
                for (judged, other) in [(Ok(()), Err(())), (Err(()), Ok(()))] {
                    let signal = Signal::judged(verdict, judged.is_ok());
                    assert_eq!(signal.verdict_on(&judged), Some(verdict));
                    assert_eq!(signal.is_failure(&judged), verdict != Answered);
                    assert_eq!(signal.verdict_on(&other), None);
                    assert_eq!(signal.is_failure(&other), other.is_err());
                    assert!(!signal.is_refusal_or_timeout());
                }
            }
        }
    }
}
