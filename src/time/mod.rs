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
    inline::InlineTimer, moment::Moment, reused::ReusedTimer, wall::WallClock, window::Window,
};
use crate::util::runtime;

/// A sleep that costs nothing until it is polled, needs no runtime, and may never end.
pub(crate) trait Timer: Future<Output = ()> + Sized {
    /// `None` is never.
    fn at(at: Option<Instant>) -> Self;

    fn due(&self) -> Option<Instant>;

    /// Whether it has been polled, and not stopped.
    fn is_armed(&self) -> bool;

    /// Lets go of the runtime's timer.
    fn stop(self: Pin<&mut Self>);

    #[inline(always)]
    fn after(wait: Duration) -> Self {
        Self::at(runtime::now().checked_add(wait))
    }
}
