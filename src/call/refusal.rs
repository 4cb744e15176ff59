//! Why a layer did not make a call.

use std::{fmt, io, time::Duration};

use super::{current_deadline, deadline_has_passed};
use crate::{Fault, time::Moment};

/// Why a layer did not let a call start, and when to come back.
///
/// It converts into the [`Fault`] that the call has. A layer's `acquire` gives one, and
/// [`MapRefusalLayer`](crate::layer::MapRefusalLayer) shows you that of a call.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("refused: {reason}")]
pub struct Refused {
    reason: Reason,
    retry_after: Option<Duration>,
}

impl Refused {
    /// Why the call was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// How long after the refusal a call could start, if no others come first. Only a rate limit
    /// and an open breaker know that.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }
}

/// The reason of a [`Refused`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// A throttle or an adaptive limit had no slot, and no place to wait. [`Fault::Rejected`].
    QueueFull,
    /// The call waited for as long as `shed` allows. [`Fault::Rejected`].
    Shed,
    /// A rate limit had no token, and no place to wait. [`Fault::Rejected`].
    RateLimited,
    /// The call's key is new, and the layer has its `max_keys`. [`Fault::Rejected`].
    TooManyKeys,
    /// A breaker is open, or waits for its probe. [`Fault::CircuitOpen`].
    CircuitOpen,
    /// The call could not start before its deadline. [`Fault::TimedOut`].
    TooLate,
    /// An executor has been shut down. [`Fault::Closed`].
    Closed,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::QueueFull => "the queue is full",
            Self::Shed => "shed under overload",
            Self::RateLimited => "over the rate limit",
            Self::TooManyKeys => "too many keys",
            Self::CircuitOpen => "the circuit breaker is open",
            Self::TooLate => "too late for the deadline",
            Self::Closed => "closed to new work",
        })
    }
}

impl Reason {
    /// The label of this reason in metrics and events.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::QueueFull => "queue_full",
            Self::Shed => "shed",
            Self::RateLimited => "rate_limited",
            Self::TooManyKeys => "too_many_keys",
            Self::CircuitOpen => "circuit_open",
            Self::TooLate => "too_late",
            Self::Closed => "closed",
        }
    }

    fn fault(self) -> Fault {
        match self {
            Self::QueueFull | Self::Shed | Self::RateLimited | Self::TooManyKeys => Fault::Rejected,
            Self::CircuitOpen => Fault::CircuitOpen,
            Self::TooLate => Fault::TimedOut,
            Self::Closed => Fault::Closed,
        }
    }
}

impl From<Refused> for Fault {
    fn from(refused: Refused) -> Self {
        refused.reason.fault()
    }
}

/// As for its [`Fault`].
impl From<Refused> for io::Error {
    fn from(refused: Refused) -> Self {
        Fault::from(refused).into()
    }
}

/// Why one of our layers ended a call, where that says nothing about the service.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    QueueFull,
    Shed,
    /// The call could not wait for its tokens, which are ready at this time.
    RateLimited(Moment),
    TooManyKeys,
    /// No call can go through before this time.
    CircuitOpen(Moment),
    /// The call could not start before this deadline. That is `NEVER` if it had only a timeout.
    TooLate(Moment),
    /// The call's tokens would be ready only at this time, which is not before its deadline.
    TokenTooLate(Moment),
    Closed,
    /// The call started, and the time that its own request allowed it ran out.
    OutOfTime,
    /// The call was accepted, and then cancelled by a shutdown.
    ShutDown,
}

/// Refuses work that is about to start, if the current deadline has passed.
#[inline]
pub(crate) fn check_deadline() -> Result<(), Refusal> {
    if deadline_has_passed() { Err(Refusal::too_late()) } else { Ok(()) }
}

impl Refusal {
    /// The refusal of a call that is too late for the current deadline.
    #[cold]
    pub(crate) fn too_late() -> Self {
        Self::TooLate(current_deadline().map_or(Moment::NEVER, Moment::from))
    }

    /// Whether it is certain that the work never started. That is not so for `TooLate`: a pool starts
    /// its work in `call`, and the deadline may pass between that and the first poll.
    pub(crate) fn is_before_start(self) -> bool {
        !matches!(self, Self::TooLate(_) | Self::OutOfTime | Self::ShutDown)
    }

    /// If a deadline kept the call from starting: the earliest time at which it could have started.
    #[inline]
    pub(crate) fn missed_deadline(self) -> Option<Moment> {
        match self {
            Self::TooLate(Moment::NEVER) => None,
            Self::TooLate(at) | Self::TokenTooLate(at) => Some(at),
            _ => None,
        }
    }

    /// Gives `None` for a call that had been let in.
    pub(crate) fn reason(self) -> Option<Reason> {
        Some(match self {
            Self::QueueFull => Reason::QueueFull,
            Self::Shed => Reason::Shed,
            Self::RateLimited(_) => Reason::RateLimited,
            Self::TooManyKeys => Reason::TooManyKeys,
            Self::CircuitOpen(_) => Reason::CircuitOpen,
            Self::TooLate(_) | Self::TokenTooLate(_) => Reason::TooLate,
            Self::Closed => Reason::Closed,
            Self::OutOfTime | Self::ShutDown => return None,
        })
    }

    /// The public form of this refusal. A call that had been let in has none.
    pub(crate) fn to_refused(self) -> Option<Refused> {
        let retry_after = match self {
            Self::RateLimited(Moment::NEVER)
            | Self::CircuitOpen(Moment::NEVER)
            | Self::TokenTooLate(Moment::NEVER) => None,
            // If the token has come meanwhile, a wait of 0 is the right answer.
            Self::RateLimited(at) => Some(at.since(Moment::now())),
            // A breaker names the present time while its probe runs, whose end is not known.
            Self::CircuitOpen(at) | Self::TokenTooLate(at) => {
                Some(at.since(Moment::now())).filter(|wait| !wait.is_zero())
            }
            _ => None,
        };
        Some(Refused { reason: self.reason()?, retry_after })
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal.reason() {
            Some(reason) => reason.fault(),
            None if refusal == Refusal::OutOfTime => Self::TimedOut,
            None => Self::Cancelled,
        }
    }
}
