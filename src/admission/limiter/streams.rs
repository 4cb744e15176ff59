//! Counts the slots that streams keep, so that a server can say why it is full.

use std::sync::Arc;

use super::Limiter;

/// Counts one slot as a stream's, until it is dropped.
pub(crate) struct OpenStream(Arc<Limiter>);

impl OpenStream {
    pub(super) fn new(limiter: &Arc<Limiter>) -> Self {
        limiter.state.lock().open_streams += 1;
        Self(Arc::clone(limiter))
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.state.lock().open_streams -= 1;
    }
}

impl Limiter {
    /// Returns whether streams keep over half of the slots.
    pub(crate) fn is_mostly_streams(&self) -> bool {
        let state = self.state.lock();
        state.limit.is_some_and(|limit| state.open_streams > limit / 2)
    }
}
