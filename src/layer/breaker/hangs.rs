//! Tells a host that hangs from callers who do not wait long enough.
//!
//! Both end in calls that are dropped or run out of their deadline. The host is to blame if it had
//! more time than it usually takes, and has answered nobody since.

use std::time::Duration;

use crate::time::Moment;

/// A host is never blamed for less than this. It may have slower endpoints than those that have
/// answered, and impatient probes would then keep it open against every patient caller.
const FAIR_TIME: Duration = Duration::from_secs(1);

/// The usual time of a success is a mean over about so many.
const MEMORY: u64 = 16;

#[derive(Default)]
pub(super) struct Hangs {
    /// When the last success came, and their usual time in nanoseconds.
    successes: Option<(Moment, u64)>,
    /// When the first call was abandoned since, and the longest that one of those ran.
    silence: Option<(Moment, Duration)>,
}

impl Hangs {
    #[inline]
    pub(super) fn note_success(&mut self, began: Moment, now: Moment) {
        let took = now.nanos_since(began);
        let usual =
            self.successes.map_or(took, |(_, usual)| usual - usual / MEMORY + took / MEMORY);
        (self.successes, self.silence) = (Some((now, usual)), None);
    }

    pub(super) fn end_silence(&mut self) {
        self.silence = None;
    }

    /// Whether an abandoned call is a failure. `is_oldest` says that no more patient caller waits.
    pub(super) fn blames_host(
        &mut self,
        began: Moment,
        is_oldest: bool,
        window: Duration,
        now: Moment,
    ) -> bool {
        if self.successes.is_some_and(|(last, _)| last > began) {
            return false;
        }
        let (ran, usual) =
            (now.since(began), self.successes.map(|(_, usual)| Duration::from_nanos(usual)));
        let (since, longest) = self.silence.get_or_insert((now, ran));
        *longest = ran.max(*longest);
        // One batch that is dropped says nothing against a host whose usual time is not known.
        let is_clear =
            is_oldest && ran > FAIR_TIME && usual.map_or(began >= *since, |usual| ran > 2 * usual);
        // Behind a queue each call has only the end of its deadline left, so the longest speaks for all.
        let had_time = *longest >= FAIR_TIME && usual.is_none_or(|usual| *longest > usual);
        is_clear || (had_time && now.since(*since) >= window)
    }
}
