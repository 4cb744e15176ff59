//! What an outcome means.

use std::time::Duration;

/// What an outcome means, said once for all layers. The outcome itself does not change.
///
/// A [`ClassifyLayer`](crate::layer::ClassifyLayer) gives one, and so does a `DynExecutor`'s
/// [`classify`](crate::executor::TaskBuilder::classify).
///
/// | Verdict | [`Backoff`](crate::Backoff) | Breaker | Adaptive limit | Hedge | Rate limit |
/// |---|---|---|---|---|---|
/// | `Answered` | returns it | success | success | it wins | |
/// | `Failed` | retries | failure | failure | waits for the other | |
/// | `NotSent` | retries, under `once` too | failure | failure | waits | |
/// | `Throttled` | retries, under `once` too | not counted | failure | waits | pauses the key |
///
/// With no verdict, a value is `Answered` and an error is `Failed`. A layer's own `when` overrides
/// the verdict on an error, in either direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Another attempt would end the same way: HTTP 200 or 404, a malformed URL.
    Answered,
    /// The service is in trouble, and may have done the work: HTTP 503, a lost connection. The
    /// field is the wait that it asks for.
    Failed(Option<Duration>),
    /// The service cannot have seen the call: a refused connection.
    NotSent,
    /// The service did nothing, and asks for fewer calls: HTTP 429. The field is the wait that it
    /// asks for. A rate limit pauses only if there is one, and for at most 120 s.
    Throttled(Option<Duration>),
}

impl Verdict {
    /// Returns the wait of a `Throttled` if that has a fraction of a second.
    ///
    /// A service that is so exact has worked out when its next token is due, and will take one call
    /// then. Whole seconds are often a fixed guess, after which it may take many calls, or none.
    pub(crate) fn exact_wait(self) -> Option<Duration> {
        match self {
            Self::Throttled(Some(wait)) if wait.subsec_nanos() > 0 => Some(wait),
            _ => None,
        }
    }

    pub(crate) fn retry_after(self) -> Option<Duration> {
        match self {
            Self::Failed(wait) | Self::Throttled(wait) => wait,
            Self::Answered | Self::NotSent => None,
        }
    }

    pub(crate) fn is_safe_to_repeat(self) -> bool {
        matches!(self, Self::NotSent | Self::Throttled(_))
    }
}
