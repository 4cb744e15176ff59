//! Reads a small body into memory.
//!
//! A request's body can then be sent again. The body of a failed response gives its connection back
//! for the retry, and can still be shown to the caller if there is none.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http_body::{Body as _, Frame, SizeHint};
use reqwest::{Body, Error, Request, Response};

use crate::{
    call::Timed,
    http::{body::SMALL_BODY, client::body},
    time::{Moment, ReusedTimer, Timer},
};

/// A streamed request of up to this length is read into memory.
const MAX_BUFFERED_UPLOAD: u64 = 1 << 20;

/// The body of a failed response nearly always comes with its head. If not, the retry goes ahead.
const FAILURE_BODY_WAIT: Duration = Duration::from_millis(250);

pub(super) fn is_streamed(request: &Request) -> bool {
    request.body().is_some_and(|body| body.as_bytes().is_none())
}

/// Returns whether the request says that its body is short enough to be kept in memory.
pub(super) fn is_short_upload(request: &Request) -> bool {
    let header = request.headers().get(CONTENT_LENGTH);
    let length = header.and_then(|length| length.to_str().ok()?.parse().ok());
    let length = length.or_else(|| request.body()?.size_hint().exact());
    length.is_some_and(|length| length <= MAX_BUFFERED_UPLOAD)
}

/// Returns a request that can be cloned, unless its body is longer than it said. Fails if the body does.
pub(super) async fn buffer_upload(mut request: Request) -> Result<Request, Error> {
    if let Some(body) = request.body_mut().take() {
        let mut body = Prefetched::new(body);
        body.read_up_to(MAX_BUFFERED_UPLOAD).await;
        if body.read.back().is_some_and(Result::is_err) {
            body.read.pop_back().transpose()?;
        }
        *request.body_mut() = Some(body.into_body());
    }
    Ok(request)
}

/// Stops reading at `read_until`, so that the response is not lost to a timeout.
pub(super) async fn buffer_failure(response: Response, read_until: Moment) -> Response {
    let (head, body) = body::split(response);
    let mut body = Prefetched::new(body);
    let wait = FAILURE_BODY_WAIT.min(read_until.since(Moment::now()));
    Timed::new(ReusedTimer::after(wait), body.read_up_to(SMALL_BODY)).await;
    body::join(head, body.into_body())
}

/// A body of which the beginning has been read. It gives the same frames and errors as before.
struct Prefetched {
    read: VecDeque<Result<Frame<Bytes>, Error>>,
    /// The number of bytes in `read`.
    length: u64,
    /// `None` once it has ended or failed.
    rest: Option<Body>,
}

impl Prefetched {
    fn new(body: Body) -> Self {
        Self { read: VecDeque::new(), length: 0, rest: Some(body) }
    }

    /// Reads until the body ends, or has given more than `limit` bytes. Cancelling loses nothing.
    async fn read_up_to(&mut self, limit: u64) {
        while self.length <= limit
            && let Some(rest) = &mut self.rest
        {
            let frame = poll_fn(|cx| Pin::new(&mut *rest).poll_frame(cx)).await;
            match &frame {
                Some(Ok(frame)) => self.length += length_of(frame),
                Some(Err(_)) | None => self.rest = None,
            }
            self.read.extend(frame);
        }
    }

    /// Returns a body that can be cloned, if all of it was read and it is nothing but data.
    fn into_body(self) -> Body {
        let chunks = self.read.iter().map(|frame| Some(&**frame.as_ref().ok()?.data_ref()?));
        match chunks.collect::<Option<Vec<&[u8]>>>() {
            Some(chunks) if self.rest.is_none() => chunks.concat().into(),
            _ => Body::wrap(self),
        }
    }
}

fn length_of(frame: &Frame<Bytes>) -> u64 {
    frame.data_ref().map_or(0, |data| data.len() as u64)
}

impl http_body::Body for Prefetched {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if let Some(frame) = self.read.pop_front() {
            self.length -= frame.as_ref().map_or(0, length_of);
            return Poll::Ready(Some(frame));
        }
        self.rest.as_mut().map_or(Poll::Ready(None), |rest| Pin::new(rest).poll_frame(cx))
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().and_then(|rest| rest.size_hint().exact());
        rest.map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + self.length))
    }
}
