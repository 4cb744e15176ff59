//! What differs for gRPC, whose status is a header of its own in a response that is always a 200.

use http::{HeaderMap, HeaderName, Response, StatusCode};

use crate::Fault;

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

const CANCELLED: u16 = 1;
const UNKNOWN: u16 = 2;
const DEADLINE_EXCEEDED: u16 = 4;
const RESOURCE_EXHAUSTED: u16 = 8;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;
const DATA_LOSS: u16 = 15;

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
