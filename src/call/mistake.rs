//! Warnings about layers that are put together or set up in a way that cannot have been meant.
//!
//! Each names the fix, and has a field `mistake` to filter by. A mistake is a property of the
//! program rather than of one call, so each layer or executor logs it once.

use std::{
    panic::Location,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use crate::util::emit;

#[derive(Clone, Copy)]
pub(crate) enum Mistake {
    SettingOnClone,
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
        }
    }

    fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// Remembers which mistakes one layer or executor need not be checked for any more.
#[derive(Debug, Default)]
pub(crate) struct Mistakes {
    executor: Option<Arc<str>>,
    /// Has a bit for each mistake that has been logged or ruled out.
    settled: AtomicU8,
}

impl Mistakes {
    /// Ends the checks for `mistake`. Returns false if they had ended already.
    fn settle(&self, mistake: Mistake) -> bool {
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
