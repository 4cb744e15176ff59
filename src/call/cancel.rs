//! Carries the request of `Handle::cancel` down a stack of futures, and the response back up.
//!
//! A future that may refuse to be cancelled says so whenever it is created or left pending. Work
//! without such a future is dropped without being asked.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use crate::util::{Scoped, scoped};

scoped! {
    /// The cancel state of the handle whose work is running. It is not visible beyond the base.
    pub(super) CurrentRequest: Option<Cancel> = None;
}

scoped! {
    /// The abort flag of that handle. It is only meaningful while `CurrentRequest` is set.
    CurrentAbortFlag: Option<AbortFlag> = None;
}

/// How far `Handle::cancel` has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CancelRequest {
    /// No cancel has been requested.
    NotAsked,
    /// The work should stop if it can.
    Asked,
    /// The work has refused. It finishes this attempt, but starts no other.
    Refused,
}

/// How the work responded during one poll. Of several responses, the one declared last here wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) enum CancelResponse {
    /// The work may be dropped.
    #[default]
    NoObjection,
    /// The work may refuse, so it must be polled with the request before it is dropped.
    AskFirst,
    /// The work has seen the request, and does not know yet whether it can stop.
    Deciding,
    /// The work cannot be stopped.
    Refused,
}

#[derive(Clone, Copy)]
#[repr(align(4))] // Every boundary saves one, and this lets it move in one instruction.
pub(super) struct Cancel {
    request: CancelRequest,
    response: CancelResponse,
    /// Whether this is the poll inside `submit`.
    is_inline: bool,
}

/// A flag that a handle raises when it aborts.
///
/// An abort drops the work at once, unless another thread is polling it. The flag keeps that poll
/// from starting a call that was still queued.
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
    /// The flag is created when the work first joins a queue.
    pub(crate) abort_flag: Option<AbortFlag>,
}

/// Runs `f`, which creates or polls the work of a handle, with `request` as the current cancel
/// request. `is_inline` is set for the poll inside `submit`.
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

/// Returns whether this poll must go on even if the budget is exhausted. That holds for the poll
/// inside `submit`, and for one that delivers a cancel request.
pub(crate) fn needs_whole_poll() -> bool {
    CurrentRequest::get()
        .is_some_and(|cancel| cancel.is_inline || cancel.request == CancelRequest::Asked)
}

pub(crate) fn respond(response: CancelResponse) {
    if let Some(cancel) = CurrentRequest::get() {
        let updated = Cancel { response: cancel.response.max(response), ..cancel };
        CurrentRequest::set(Some(updated));
    }
}

/// Returns the abort flag of the current handle, which is created on first use, or `None` if the
/// work has no handle.
pub(crate) fn abort_flag() -> Option<AbortFlag> {
    CurrentRequest::get()?;
    let flag = CurrentAbortFlag::replace(None).unwrap_or_default();
    CurrentAbortFlag::set(Some(flag.clone()));
    Some(flag)
}
