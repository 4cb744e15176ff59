//! Carries a verdict and held slots past a tower layer that waits after the response.
//!
//! Our layers pass a result up in the poll in which it arrives, and its signal and held slots last
//! only for that poll. A tower layer may keep the result for longer, for example to write it to a
//! cache. By the time that it returns the result, nothing inside it is polled any more.
//!
//! A refusal or a timeout is not carried. A tower layer that waits after one is likely to be a
//! fallback, and the error that it returns in the end is its own.

use std::task::Poll;

use super::{
    Progress, Signal, held,
    progress::{LastReport, LastSignal, Report, await_report},
};
use crate::{
    Permit,
    util::{Rare, Scoped},
};

/// Keeps what came up with the last inner result, for as long as the tower layer keeps that result.
pub(crate) struct Relay(Rare<Box<(Signal, Option<Permit>)>>);

impl Relay {
    pub(crate) const EMPTY: Self = Self(Rare::NONE);

    /// As [`poll_inner`](super::poll_inner), for the future of a tower layer.
    #[inline]
    pub(crate) fn poll_inner<T>(&mut self, poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
        await_report();
        match (poll(), LastReport::get()) {
            // The inner call has ended, and the tower layer holds its result back.
            (Poll::Pending, Report::Done) => {
                let signal = LastSignal::get();
                let verdict = if signal.is_refusal_or_timeout() { Signal::NONE } else { signal };
                *self.0 = Some(Box::new((verdict, held::take())));
                Progress::Running
            }
            (Poll::Pending, Report::Awaited) => Progress::Running,
            (Poll::Ready(result), Report::Awaited) => Progress::Done(result, self.release()),
            // An inner call was polled. If a result was held back, the tower layer has dropped it
            // and called again, and the new call may be waiting for the old one's slot.
            (polled, _) => {
                *self.0 = None;
                Progress::of_last_report(polled)
            }
        }
    }

    fn release(&mut self) -> Signal {
        let Some(kept) = self.0.take() else { return Signal::NONE };
        let (signal, slots) = *kept;
        held::put_back(slots);
        signal
    }
}
