//! Carries a deadline from one hop to the next, in the `grpc-timeout` header.

use std::time::Duration;

use taskwright::deadline;
use tonic::{Code, Request, Status, TimeoutExpired, body::Body, codegen::http};

/// A request that says how much time is left.
pub fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    if let Some(left) = deadline::remaining() {
        request.set_timeout(left);
    }
    request
}

/// The time that the caller allows. tonic keeps its own parser private.
pub fn read(request: &http::Request<Body>) -> Option<Duration> {
    let text = request.headers().get("grpc-timeout")?.to_str().ok()?;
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

/// tonic's channel and its server time the header too, and say `Cancelled` if their timer is as
/// early as ours.
pub fn correct_code(status: Status) -> Status {
    let expired =
        status.code() == Code::Cancelled && status.message() == TimeoutExpired(()).to_string();
    if expired { Status::deadline_exceeded("timed out") } else { status }
}
