//! Sends a call's deadline to the next hop, in the `grpc-timeout` header.

use taskwright::deadline;
use tonic::{Code, Request, Status, TimeoutExpired};

/// A request that says how much time is left.
pub fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    if let Some(left) = deadline::remaining() {
        request.set_timeout(left);
    }
    request
}

/// tonic's channel and its server time the header too, and say `Cancelled` if their timer is as
/// early as ours.
pub fn correct_code(status: Status) -> Status {
    let expired =
        status.code() == Code::Cancelled && status.message() == TimeoutExpired(()).to_string();
    if expired { Status::deadline_exceeded("timed out") } else { status }
}
