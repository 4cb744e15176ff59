//! A body that keeps its call's slots.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use super::unread::UnreadTimeout;
use crate::{Permit, util::opaque_debug};

/// A response's body of up to this length fits into the buffers of its connection, so the server has
/// done all its work by the time that the head is sent. Under a policy, it keeps no slot.
pub(super) const SMALL_BODY: u64 = 64 << 10;

/// A response's body, which keeps the slots of its request until it ends, fails or is dropped.
#[pin_project]
pub struct HeldBody<B> {
    /// `None` is an empty body.
    #[pin]
    body: Option<B>,
    slots: Slots,
}

enum Slots {
    Freed,
    Held(#[expect(dead_code, reason = "it frees them on drop")] Permit),
    HeldWhileRead(UnreadTimeout),
}

impl<B> HeldBody<B> {
    pub(super) fn unheld(body: Option<B>) -> Self {
        Self { body, slots: Slots::Freed }
    }
}

impl<B: Body> HeldBody<B> {
    #[inline]
    pub(super) fn new(body: B, permit: Permit) -> Self {
        let is_empty = body.is_end_stream() || body.size_hint().exact() == Some(0);
        Self { body: Some(body), slots: if is_empty { Slots::Freed } else { Slots::Held(permit) } }
    }

    /// A body that also frees its slots if it is small, or once it has not been read for `timeout`.
    #[inline]
    pub(super) fn while_read(body: B, permit: Permit, timeout: Duration) -> Self {
        let is_small = body.size_hint().upper().is_some_and(|length| length <= SMALL_BODY);
        let slots = if is_small || body.is_end_stream() {
            Slots::Freed
        } else {
            Slots::HeldWhileRead(UnreadTimeout::start(permit, timeout))
        };
        Self { body: Some(body), slots }
    }
}

impl<B: Body> Body for HeldBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let Some(mut body) = this.body.as_pin_mut() else { return Poll::Ready(None) };
        let polled = body.as_mut().poll_frame(cx);
        let has_ended = match &polled {
            // A reader that knows the length need not ask again after the last frame.
            Poll::Ready(Some(Ok(_))) => body.is_end_stream(),
            Poll::Ready(_) => true,
            Poll::Pending => false,
        };
        if has_ended {
            *this.slots = Slots::Freed;
        } else if let Slots::HeldWhileRead(timeout) = this.slots {
            if polled.is_ready() { timeout.restart() } else { timeout.stop() }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), B::size_hint)
    }
}

opaque_debug!(HeldBody<B>);
