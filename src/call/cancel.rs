//! Carries the question of `Handle::cancel` down a stack of futures, and the answer back up.
//!
//! A future that may refuse says so whenever it is created or left pending. Work without such a
//! future is dropped without being asked.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use crate::util::{Scoped, scoped};

scoped! {
    /// Set by a handle. Stops at the base.
    pub(super) CurrentRequest: Option<Cancel> = None;
}

scoped! {
    /// Is read only together with `CurrentRequest`.
    CurrentAbortFlag: Option<AbortFlag> = None;
}

/// How far `Handle::cancel` has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CancelRequest {
    NotAsked,
    /// Stop if you can.
    Asked,
    /// It was refused: finish this attempt, but start no other.
    Refused,
}

/// What the work said during one poll. The strongest answer counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) enum CancelResponse {
    #[default]
    NoObjection,
    AskFirst,
    Deciding,
    Refused,
}

#[derive(Clone, Copy)]
#[repr(align(4))] // Every boundary saves one, and this lets it move in one instruction.
pub(super) struct Cancel {
    request: CancelRequest,
    response: CancelResponse,
    is_inline: bool,
}

/// Raised when a handle aborts. Its work is dropped on the spot unless another thread is polling
/// it just then, and must not leave a queue in that moment either.
#[derive(Clone, Default)]
pub(crate) struct AbortFlag(Arc<AtomicBool>);

impl AbortFlag {
    pub(crate) fn raise(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// What a handle knows of its work.
#[derive(Default)]
pub(crate) struct CancelReport {
    pub(crate) response: CancelResponse,
    /// Made when the work first joins a queue.
    pub(crate) abort_flag: Option<AbortFlag>,
}

/// For a handle: runs `f`, which makes or polls its work. `is_inline` is for a poll in `submit`.
#[inline]
pub(crate) fn with_request<T>(
    request: CancelRequest,
    abort_flag: Option<AbortFlag>,
    is_inline: bool,
    f: impl FnOnce() -> T,
) -> (T, CancelReport) {
    let cancel = Cancel { request, response: CancelResponse::NoObjection, is_inline };
    let _cancel = CurrentRequest::scope(Some(cancel));
    let _abort_flag = CurrentAbortFlag::scope(abort_flag);
    let output = f();
    let response = CurrentRequest::get().unwrap_or(cancel).response;
    (output, CancelReport { response, abort_flag: CurrentAbortFlag::replace(None) })
}

#[inline]
pub(crate) fn request() -> CancelRequest {
    CurrentRequest::get().map_or(CancelRequest::NotAsked, |cancel| cancel.request)
}

/// A spent budget must cut short neither the poll inside `submit` nor one that asks the question.
pub(crate) fn needs_whole_poll() -> bool {
    CurrentRequest::get()
        .is_some_and(|cancel| cancel.is_inline || cancel.request == CancelRequest::Asked)
}

pub(crate) fn respond(response: CancelResponse) {
    if let Some(cancel) = CurrentRequest::get() {
        let answered = Cancel { response: cancel.response.max(response), ..cancel };
        CurrentRequest::set(Some(answered));
    }
}

/// For work that joins or leaves a queue: the flag of its handle, if it has one.
pub(crate) fn abort_flag() -> Option<AbortFlag> {
    CurrentRequest::get()?;
    let flag = CurrentAbortFlag::replace(None).unwrap_or_default();
    CurrentAbortFlag::set(Some(flag.clone()));
    Some(flag)
}
