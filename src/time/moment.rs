//! An instant in one word, with arithmetic that saturates.

use std::{
    ops::{Add, Sub},
    sync::LazyLock,
    time::Duration,
};

use tokio::time::Instant;

/// The instant that `Moment(0)` stands for. A paused clock can be before or after it, which is why
/// moments are signed.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Nanoseconds from an origin, which is enough for 292 years each way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(i64);

impl Moment {
    pub(crate) const LONG_AGO: Self = Self(i64::MIN);
    pub(crate) const NEVER: Self = Self(i64::MAX);

    #[inline]
    pub(crate) fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    #[inline]
    pub(crate) fn as_nanos(self) -> i64 {
        self.0
    }

    /// Adds `times` intervals. Multiplying a `Duration` and adding that would cost several divisions.
    #[inline]
    pub(crate) fn plus(self, times: u32, interval: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(nanos(interval).saturating_mul(times.into())))
    }

    /// Subtracts `times` intervals. [`NEVER`](Self::NEVER) stays so.
    #[inline]
    pub(crate) fn minus(self, times: u32, interval: Duration) -> Self {
        if self == Self::NEVER {
            return self;
        }
        Self(self.0.saturating_sub_unsigned(nanos(interval).saturating_mul(times.into())))
    }

    #[inline]
    pub(crate) fn now() -> Self {
        Instant::now().into()
    }

    /// Returns the time from `earlier` to `self`, or zero if `earlier` is in fact later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos_since(earlier))
    }

    #[inline]
    pub(crate) fn nanos_since(self, earlier: Self) -> u64 {
        if self > earlier { self.0.abs_diff(earlier.0) } else { 0 }
    }

    /// Converts to tokio's instant. Returns `None` for [`Self::NEVER`].
    pub(crate) fn to_instant(self) -> Option<Instant> {
        let distance = Duration::from_nanos(self.0.unsigned_abs());
        match self {
            Self::NEVER => None,
            Self(0..) => ORIGIN.checked_add(distance),
            _ => Some(ORIGIN.checked_sub(distance).unwrap_or(*ORIGIN)),
        }
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    /// Fewer seconds than this fit together with any fraction, so that one comparison is enough.
    const MAX_SECONDS: u64 = u64::MAX / 1_000_000_000;
    if duration.as_secs() < MAX_SECONDS { duration.as_nanos() as u64 } else { u64::MAX }
}

impl From<Instant> for Moment {
    #[inline(always)]
    fn from(instant: Instant) -> Self {
        match instant.checked_duration_since(*ORIGIN) {
            Some(after) => Self(0) + after,
            None => Self(0) - (*ORIGIN - instant),
        }
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        self.plus(1, duration)
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    /// Subtracts a duration, except that [`Self::NEVER`] stays as it is.
    #[inline]
    fn sub(self, duration: Duration) -> Self {
        self.minus(1, duration)
    }
}
