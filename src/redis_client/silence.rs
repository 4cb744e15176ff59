//! A timeout that does not blame Redis for the process's own delays.

use std::{pin::pin, time::Duration};

use tokio::time::timeout;

/// Time is counted in slices of this length.
pub(super) const SLICE: Duration = Duration::from_millis(50);

/// Awaits `future`. Returns `None` once `limit` has passed with no sign of life, which `has_progressed`
/// reports.
///
/// A slice counts as its own length however late it ends. A thread that is starved or has a backlog can
/// neither send nor read meanwhile, and one plain timer would expire just as it got round to that.
pub(super) async fn unless_silent<T>(
    limit: Duration,
    future: impl Future<Output = T>,
    mut has_progressed: impl FnMut() -> bool,
) -> Option<T> {
    let mut future = pin!(future);
    let mut silence = Duration::ZERO;
    while silence < limit {
        if let Ok(output) = timeout(SLICE, &mut future).await {
            return Some(output);
        }
        silence = if has_progressed() { Duration::ZERO } else { silence + SLICE };
    }
    None
}
