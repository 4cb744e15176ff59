//! Warnings about layers that are put together or set up in a way that cannot have been meant.
//!
//! Each names the fix, and has a field `mistake` to filter by. A mistake is a property of the
//! program rather than of one call, so each layer or executor logs it once.

use std::{
    panic::Location,
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
};

use crate::util::emit;

#[derive(Clone, Copy)]
pub(crate) enum Mistake {
    SettingOnClone,
    OptionsInsidePerKey,
    OnceInsideRetry,
    ClassifierOutside,
    UnusedCost,
    ChargeWithoutKey,
    TimeoutAroundQueue,
    #[cfg(feature = "reqwest-013")]
    UnreadBodies,
    #[cfg(feature = "http")]
    StreamsHoldSlots,
}

impl Mistake {
    /// The value of the field `mistake`, and the message.
    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::SettingOnClone => (
                "setting_on_clone",
                "this setting changes every clone of the layer, since clones are one limit; make it \
                 before you clone the layer, or build a separate layer with `new`",
            ),
            Self::OptionsInsidePerKey => (
                "options_inside_per_key",
                "calls get their key only inside a `per_key` layer, which therefore sees none; put the \
                 options outside it: call `with_options` after it, or put `OptionsLayer` before it in a \
                 `ServiceBuilder`",
            ),
            Self::OnceInsideRetry => (
                "once_inside_retry",
                "a call is marked `once` only inside a retry or a hedge, which repeats it anyway; put \
                 the options outside it: call `with_options` after it, or put `OptionsLayer` before it \
                 in a `ServiceBuilder`",
            ),
            Self::ClassifierOutside => (
                "classifier_outside",
                "a classifier lies outside the layers that should use its verdicts, such as a retry, so \
                 they see none; put it innermost: call `with_classifier` first, or put \
                 `ClassifyLayer` last in a `ServiceBuilder`",
            ),
            Self::UnusedCost => (
                "unused_cost",
                "a call has a `cost`, but no weighted rate limit saw it, so it is ignored; call \
                 `weighted()` on a rate limit, and set the cost outside that layer",
            ),
            Self::ChargeWithoutKey => (
                "charge_without_key",
                "on a `per_key` rate limit, `charge` and `refund` apply only to calls with no key, and \
                 there have been none; use `for_key(key).charge(..)` or `for_key(key).refund(..)`",
            ),
            Self::TimeoutAroundQueue => (
                "timeout_around_queue",
                "a call timed out after waiting in a queue, and the breaker counts that against the \
                 service; put the timeout inside the throttle or rate limit, and bound the whole call \
                 with a deadline outside the breaker. Before a pool, add a throttle of the pool's size",
            ),
            #[cfg(feature = "reqwest-013")]
            Self::UnreadBodies => (
                "unread_bodies",
                "a request timed out in the queue because responses whose bodies have not been read \
                 hold all of the host's `max_concurrency`; read or drop each response before you wait \
                 for more, or raise `max_concurrency`",
            ),
            #[cfg(feature = "http")]
            Self::StreamsHoldSlots => (
                "streams_hold_slots",
                "a request has to wait because responses that are still streaming hold over half of \
                 `max_concurrency`; give the routes with streams or long downloads a `ServerPolicy` of \
                 their own, or raise `max_concurrency`",
            ),
        }
    }

    fn bit(self) -> u16 {
        1 << self as u16
    }
}

/// Remembers which mistakes one layer or executor need not be checked for any more.
#[derive(Debug, Default)]
pub(crate) struct Mistakes {
    executor: Option<Arc<str>>,
    /// Has a bit for each mistake that has been logged or ruled out.
    settled: AtomicU16,
}

impl Mistakes {
    pub(crate) fn of(executor: Option<Arc<str>>) -> Self {
        Self { executor, settled: AtomicU16::new(0) }
    }

    /// Logs `mistake`, unless it has been logged or ruled out before.
    #[cold]
    pub(crate) fn warn(&self, mistake: Mistake) {
        self.warn_if(mistake, || true);
    }

    /// Asks `is_made` once in all, and logs `mistake` if it says so.
    #[cold]
    pub(crate) fn warn_if(&self, mistake: Mistake, is_made: impl FnOnce() -> bool) {
        if !self.is_settled(mistake) && self.settle(mistake) && is_made() {
            let (mistake, message) = mistake.describe();
            emit!(warn, executor = self.executor.as_deref(), mistake, "{message}");
        }
    }

    #[inline]
    pub(crate) fn is_settled(&self, mistake: Mistake) -> bool {
        self.settled.load(Relaxed) & mistake.bit() != 0
    }

    /// Ends the checks for `mistake`. Returns false if they had ended already.
    pub(super) fn settle(&self, mistake: Mistake) -> bool {
        self.settled.fetch_or(mistake.bit(), Relaxed) & mistake.bit() == 0
    }
}

/// A field of a layer whose clones share their settings. Its reference count is the number of clones,
/// including those inside services.
#[derive(Clone, Default)]
pub(crate) struct CloneCount(Arc<Mistakes>);

impl CloneCount {
    /// Warns if the builder method `setting` is about to change other clones too.
    #[track_caller]
    pub(crate) fn check(&self, setting: &'static str) {
        if Arc::strong_count(&self.0) > 1 && self.0.settle(Mistake::SettingOnClone) {
            let (mistake, message) = Mistake::SettingOnClone.describe();
            let location = Location::caller();
            emit!(warn, mistake, setting, %location, "{message}");
        }
    }
}
