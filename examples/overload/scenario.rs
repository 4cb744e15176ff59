//! The numbers of the experiment.

use std::{ops::Range, time::Duration};

/// With [`WORK`], a capacity of 300 requests a second.
pub const WORKERS: usize = 30;
pub const WORK: Duration = Duration::from_millis(100);

/// Calls a second: the server can take them, but not twice each.
pub const RATE: f64 = 280.0;
pub const TIMEOUT: Duration = Duration::from_secs(1);
pub const ATTEMPTS: u32 = 2;

/// The seconds in which the server does nothing.
pub const STOP: Range<usize> = 10..20;
pub const SECONDS: usize = 60;

pub fn seconds(count: usize) -> Duration {
    Duration::from_secs(count as u64)
}
