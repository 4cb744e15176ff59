//! Replaces the body of a reqwest response.

use std::mem;

use http::response::Parts;
use reqwest::{Body, Response, ResponseBuilderExt};

/// Takes a response apart. That would lose its URL, so the URL goes into the extension in which
/// reqwest looks for it.
pub(super) fn split(mut response: Response) -> (Parts, Body) {
    // Only a builder can add that extension.
    let mut builder = http::Response::builder();
    if let Some(extensions) = builder.extensions_mut() {
        mem::swap(extensions, response.extensions_mut());
    }
    let mut builder = builder.url(response.url().clone());
    if let Some(extensions) = builder.extensions_mut() {
        mem::swap(extensions, response.extensions_mut());
    }
    http::Response::from(response).into_parts()
}

/// The reverse of [`split`].
pub(super) fn join(head: Parts, body: Body) -> Response {
    http::Response::from_parts(head, body).into()
}

/// Returns the length of the response's body, if it is known.
///
/// The answer to a HEAD has none. If it names an encoding, reqwest puts a decoder on that empty
/// body, which then no longer knows its length.
pub(super) fn length(response: &Response, is_head: bool) -> Option<u64> {
    let has_none = is_head || matches!(response.status().as_u16(), 204 | 304);
    if has_none { Some(0) } else { response.content_length() }
}
