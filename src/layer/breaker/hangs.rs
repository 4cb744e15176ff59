//! Tells a host that hangs from callers who do not wait long enough.
//!
//! Both show as *abandoned* calls, which are dropped or run out of their deadline. The host is to
//! blame if it had more time than it usually takes, and has answered nobody since.

use std::time::Duration;

use crate::time::Moment;

/// A host is never blamed unless a call gave it this much time. It may have slower endpoints than
/// those that have answered, and impatient probes would then keep the circuit open against every
/// patient caller.
const FAIR_TIME: Duration = Duration::from_secs(1);

/// The usual latency is a moving average over about this many successes.
const AVERAGED_SUCCESSES: u64 = 16;

#[derive(Default)]
pub(super) struct Hangs {
    /// `None` until the first success.
    successes: Option<Successes>,
    /// `None` until a call is abandoned, and again after each success.
    silence: Option<Silence>,
}

#[derive(Clone, Copy)]
struct Successes {
    last_at: Moment,
    /// The moving average of their latency.
    usual_nanos: u64,
}

/// A span of time in which calls were abandoned and none succeeded.
struct Silence {
    /// When the first call was abandoned.
    since: Moment,
    /// The longest time that one of the abandoned calls ran.
    longest: Duration,
}

impl Hangs {
    #[inline]
    pub(super) fn note_success(&mut self, began: Moment, now: Moment) {
        let took = now.nanos_since(began);
        let usual_nanos = match self.successes {
            Some(Successes { usual_nanos, .. }) => {
                usual_nanos - usual_nanos / AVERAGED_SUCCESSES + took / AVERAGED_SUCCESSES
            }
            None => took,
        };
        self.successes = Some(Successes { last_at: now, usual_nanos });
        self.silence = None;
    }

    pub(super) fn end_silence(&mut self) {
        self.silence = None;
    }

    /// Records an abandoned call, and returns whether it counts as a failure of the host.
    ///
    /// `is_oldest` says that no earlier call is still waiting for its answer.
    pub(super) fn blames_host(
        &mut self,
        began: Moment,
        is_oldest: bool,
        window: Duration,
        now: Moment,
    ) -> bool {
        // A host that has answered another call meanwhile does not hang.
        if self.successes.is_some_and(|successes| successes.last_at > began) {
            return false;
        }
        let ran = now.since(began);
        let usual = self.successes.map(|successes| Duration::from_nanos(successes.usual_nanos));
        let Silence { since, longest } =
            self.silence.get_or_insert(Silence { since: now, longest: ran });
        *longest = ran.max(*longest);
        // One call is enough evidence if it ran for twice the usual time. If that time is not
        // known, the call must have begun during the silence, so that one batch of calls that is
        // dropped together does not count against the host.
        let is_clear =
            is_oldest && ran > FAIR_TIME && usual.map_or(began >= *since, |usual| ran > 2 * usual);
        // Behind a queue, each call has only the end of its deadline left, and may never run that
        // long. So a silence of a whole window counts too, if its longest call had enough time.
        let had_time = *longest >= FAIR_TIME && usual.is_none_or(|usual| *longest > usual);
        is_clear || (had_time && now.since(*since) >= window)
    }
}
