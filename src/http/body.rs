//! A body that keeps its call's slots.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use crate::{Permit, util::opaque_debug};

/// A response's body, which keeps the slots of its request until it ends, fails or is dropped.
#[pin_project]
pub struct HeldBody<B> {
    /// `None` is an empty body.
    #[pin]
    body: Option<B>,
    permit: Option<Permit>,
}

impl<B> HeldBody<B> {
    pub(super) fn unheld(body: Option<B>) -> Self {
        Self { body, permit: None }
    }
}

impl<B: Body> HeldBody<B> {
    #[inline]
    pub(super) fn new(body: B, permit: Permit) -> Self {
        let is_empty = body.is_end_stream() || body.size_hint().exact() == Some(0);
        Self { body: Some(body), permit: (!is_empty).then_some(permit) }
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
        let frame = ready!(body.as_mut().poll_frame(cx));
        // A reader that knows the length need not ask again after the last frame.
        if !matches!(frame, Some(Ok(_))) || body.is_end_stream() {
            *this.permit = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), B::size_hint)
    }
}

opaque_debug!(HeldBody<B>);
