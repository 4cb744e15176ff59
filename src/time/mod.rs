//! Timers on tokio's clock.

mod far;
mod inline;
mod moment;
mod reused;
mod wall;
mod window;

use std::{pin::Pin, time::Duration};

use tokio::time::Instant;

pub(crate) use self::{
    inline::InlineTimer,
    moment::Moment,
    reused::ReusedTimer,
    wall::WallClock,
    window::{RecentSum, Window},
};
use crate::util::runtime;

/// A sleep that costs nothing until it is polled, needs no runtime, and may never end.
pub(crate) trait Timer: Future<Output = ()> + Sized {
    /// Returns a timer that fires at `at`, or never if that is `None`.
    fn at(at: Option<Instant>) -> Self;

    /// Returns when the timer fires, or `None` for never.
    fn due(&self) -> Option<Instant>;

    /// Returns whether the timer holds one of tokio's sleeps, as it does from its first poll until
    /// it is stopped.
    fn is_armed(&self) -> bool;

    /// Releases tokio's sleep.
    fn stop(self: Pin<&mut Self>);

    #[inline(always)]
    fn after(wait: Duration) -> Self {
        Self::at(runtime::now().checked_add(wait))
    }
}
