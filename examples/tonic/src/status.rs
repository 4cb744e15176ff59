//! Says a client's faults in gRPC's terms, so that `Status` stays the error.

use taskwright::{Error, Fault};
use tonic::{Code, Status};

/// A `Status` from inside our layers stays as it is.
pub fn flatten(error: Error<Status>) -> Status {
    error.flatten_with(|fault| {
        let code = match fault {
            Fault::TimedOut => Code::DeadlineExceeded,
            Fault::Rejected => Code::ResourceExhausted,
            Fault::Closed | Fault::CircuitOpen => Code::Unavailable,
            Fault::Cancelled => Code::Cancelled,
            // A panic's message is not for callers to read.
            _ => return Status::internal("internal error"),
        };
        Status::new(code, fault.to_string())
    })
}
