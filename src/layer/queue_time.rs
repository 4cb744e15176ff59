//! Whether a call that times out has spent its time in a queue or with the service.

use crate::{
    call::{Progress, Signal},
    time::Moment,
};

/// A call's last wait in a queue further in. A call that never has one never reads the clock here.
#[derive(Clone, Copy)]
pub(super) enum QueueTime {
    Never,
    Waiting {
        since: Moment,
    },
    /// The wait is over. Until this time, it was longer than the time with the service since.
    Left {
        longer_until: Moment,
    },
}

impl QueueTime {
    /// Takes in the result of one poll.
    #[inline(always)]
    pub(super) fn update<T>(&mut self, progress: &Progress<T>) {
        match progress {
            Progress::Queued => self.begin_wait(),
            Progress::Running => self.end_wait(),
            Progress::Done(..) => {}
        }
    }

    fn begin_wait(&mut self) {
        if !matches!(self, Self::Waiting { .. }) {
            *self = Self::Waiting { since: Moment::now() };
        }
    }

    #[inline]
    fn end_wait(&mut self) {
        if let Self::Waiting { since } = *self {
            let now = Moment::now();
            *self = Self::Left { longer_until: now + now.since(since) };
        }
    }

    /// The signal of a call that times out now.
    pub(super) fn timed_out(self) -> Signal {
        let in_queue = match self {
            Self::Never => false,
            Self::Waiting { .. } => true,
            Self::Left { longer_until } => Moment::now() < longer_until,
        };
        if in_queue { Signal::TIMED_OUT_IN_QUEUE } else { Signal::TIMED_OUT }
    }
}
