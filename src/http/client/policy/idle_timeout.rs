//! Ends a response's body that gives nothing for too long.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::{
    BoxError, Fault,
    http::HeldBody,
    time::{ReusedTimer, Timer},
};

pub(super) struct IdleTimeout {
    body: HeldBody<reqwest::Body>,
    timeout: Duration,
    /// It runs only while the reader waits, so a slow reader is not taken for a silent server.
    timer: Option<ReusedTimer>,
    /// A reader that asks again must not be told that the body has ended as it should.
    has_timed_out: bool,
}

impl IdleTimeout {
    pub(super) fn new(body: HeldBody<reqwest::Body>, timeout: Duration) -> Self {
        Self { body, timeout, timer: None, has_timed_out: false }
    }
}

impl Body for IdleTimeout {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, timeout, timer, has_timed_out } = self.get_mut();
        if !*has_timed_out {
            if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
                if let Some(mut timer) = timer.take() {
                    Pin::new(&mut timer).stop();
                }
                return Poll::Ready(frame.map(|frame| frame.map_err(BoxError::from)));
            }
            ready!(Pin::new(timer.get_or_insert_with(|| ReusedTimer::after(*timeout))).poll(cx));
            *has_timed_out = true;
            // This frees the slot and the connection.
            *body = HeldBody::unheld(None);
        }
        // reqwest's `is_timeout` looks for an I/O error of this kind.
        Poll::Ready(Some(Err(io::Error::from(Fault::TimedOut).into())))
    }

    fn is_end_stream(&self) -> bool {
        !self.has_timed_out && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.has_timed_out { SizeHint::new() } else { self.body.size_hint() }
    }
}
