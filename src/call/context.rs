//! The context: all that travels with a call and is not its request.
//!
//! Its parts are thread-locals, in force during `call` and each poll, so they cross tower layers
//! that know nothing of them. One that moves the call to another task, such as `Buffer`, loses them.
//!
//! | Part | Goes | Reaches the user's future |
//! |---|---|---|
//! | `options.rs`: key, priority, cost, `once`, and whether its slots are held | down | no |
//! | `cancel.rs`: the question of a handle, and the answer | down and up | no |
//! | `signal.rs`: a refusal, a verdict, or a wait in a queue | up | no |
//! | `deadline.rs`: the earliest deadline | down | yes |
//! | `expiry.rs`: the earliest timeout, and whether work is held back or dropped for it | down and up | yes |
//!
//! Held slots go up beside these, in `admission/permit.rs`, and a monitor's notes in
//! `telemetry/probe.rs`.

use pin_project::pin_project;

use super::{Signal, cancel, options};
use crate::util::Scoped;

/// Hides what stops at the base, until the guard is dropped. So an executor that is used inside a
/// task starts clean.
#[inline]
pub(crate) fn leave_layers() -> impl Sized {
    (cancel::Listener::scope(None), options::leave(), Signal::hide())
}

/// A future of the user's, polled outside the layers. It could be any mix of calls, and some mixes
/// would pass a question on while others would not.
#[pin_project]
pub(crate) struct UserFuture<F>(#[pin] pub(crate) F);

impl<F: Future> Future for UserFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(
        self: std::pin::Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> std::task::Poll<F::Output> {
        let _outside = leave_layers();
        self.project().0.poll(cx)
    }
}
