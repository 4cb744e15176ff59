//! What differs for gRPC, whose status is a header of its own in a response that is always a 200.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header::CONTENT_TYPE};

use crate::Fault;

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
static GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

const GRPC_CONTENT_TYPE: &str = "application/grpc";

const CANCELLED: u16 = 1;
const UNKNOWN: u16 = 2;
const DEADLINE_EXCEEDED: u16 = 4;
const RESOURCE_EXHAUSTED: u16 = 8;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;
const DATA_LOSS: u16 = 15;

/// Whether these are the headers of a gRPC or gRPC-Web request.
#[inline]
pub(super) fn is_call(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(GRPC_CONTENT_TYPE.as_bytes()))
}

/// Returns the time that the caller allows, which is a number and a letter for its unit.
pub(super) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(&GRPC_TIMEOUT)?.to_str().ok()?;
    let (count, unit) = text.split_at(text.len().checked_sub(1)?);
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

/// Whether the head of a response has a code that blames the server rather than the request.
pub(super) fn is_failure(headers: &HeaderMap) -> bool {
    let code = headers.get(&GRPC_STATUS).and_then(|code| code.to_str().ok()?.parse().ok());
    matches!(code, Some(UNKNOWN | DEADLINE_EXCEEDED | INTERNAL | UNAVAILABLE | DATA_LOSS))
}

/// Adds the code for `fault` to the head that an HTTP client would get for it.
pub(super) fn add_status(head: &mut Response<()>, fault: &Fault) {
    let code = match fault {
        // A token that would come after the deadline is `TimedOut`, but the cause is the rate.
        _ if head.status() == StatusCode::TOO_MANY_REQUESTS => RESOURCE_EXHAUSTED,
        Fault::Rejected => RESOURCE_EXHAUSTED,
        Fault::TimedOut => DEADLINE_EXCEEDED,
        Fault::Closed | Fault::CircuitOpen => UNAVAILABLE,
        Fault::Cancelled => CANCELLED,
        _ => INTERNAL,
    };
    head.headers_mut().insert(&GRPC_STATUS, code.into());
}

/// Turns the head that an HTTP client would get for `fault` into the one that gRPC prescribes.
pub(super) fn convert(head: &mut Response<()>, fault: &Fault) {
    add_status(head, fault);
    // The fault's own text may hold a panic's message, which is not for callers to read.
    let message = match head.status() {
        StatusCode::TOO_MANY_REQUESTS => "too many requests from this client",
        StatusCode::SERVICE_UNAVAILABLE => "the server is busy",
        StatusCode::GATEWAY_TIMEOUT => "timed out",
        _ => "internal error",
    };
    *head.status_mut() = StatusCode::OK;
    head.headers_mut().insert(&GRPC_MESSAGE, HeaderValue::from_static(message));
    head.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(GRPC_CONTENT_TYPE));
}
