//! Whether a call that times out has spent its time in a queue or with the service.

use crate::{
    call::{Progress, Signal},
    time::Moment,
};

/// A call's last wait in a queue further in. A call that never has one never reads the clock here.
#[derive(Clone, Copy)]
pub(super) enum QueueTime {
    Never,
    Waiting { since: Moment },
    Left { since: Moment, at: Moment },
}

impl QueueTime {
    /// Takes in the result of one poll.
    #[inline]
    pub(super) fn update<T>(&mut self, progress: &Progress<T>) {
        match (progress, *self) {
            (Progress::Queued, Self::Never | Self::Left { .. }) => {
                *self = Self::Waiting { since: Moment::now() };
            }
            (Progress::Running, Self::Waiting { since }) => {
                *self = Self::Left { since, at: Moment::now() };
            }
            _ => {}
        }
    }

    /// The signal of a call that times out now.
    pub(super) fn timed_out(self) -> Signal {
        let in_queue = match self {
            Self::Never => false,
            Self::Waiting { .. } => true,
            Self::Left { since, at } => at.since(since) > Moment::now().since(at),
        };
        Signal::TimedOut { in_queue }
    }
}
