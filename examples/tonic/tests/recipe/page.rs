use std::time::Duration;
use taskwright::{Backoff, DynExecutor, Error, Executor, Fault, Promise, deadline};
use tonic::{Code, Request, Response, Status, TimeoutExpired};

struct Greeter {
    client: GreeterClient, // made by tonic's code generator
    calls: DynExecutor<Error<Status>>,
}

impl Greeter {
    fn new(client: GreeterClient) -> Self {
        let backoff = Backoff::default().when(|error: &Error<Status>| {
            matches!(error, Error::Task(status) if status.code() == Code::Unavailable)
        });
        let calls = Executor::tokio().with_retry(backoff).with_deadline(Duration::from_secs(5));
        Self { client, calls: calls.into_dyn() }
    }

    async fn greet(&self, name: &str) -> Result<String, Status> {
        let attempt = || async {
            let mut request = Request::new(name.to_owned());
            if let Some(left) = deadline::remaining() {
                request.set_timeout(left);
            }
            Ok(self.client.clone().greet(request).await.map_err(correct_code)?.into_inner())
        };
        self.calls.run(|| attempt().lift()).await.map_err(|error| error.flatten_with(status_of))
    }
}

/// tonic times the request too, and says `Cancelled` if its timer is as early as ours.
fn correct_code(status: Status) -> Status {
    let expired = status.code() == Code::Cancelled && status.message() == TimeoutExpired(()).to_string();
    if expired { status_of(Fault::TimedOut) } else { status }
}

fn status_of(fault: Fault) -> Status {
    let code = match fault {
        Fault::TimedOut => Code::DeadlineExceeded,
        Fault::Rejected => Code::ResourceExhausted,
        Fault::Closed | Fault::CircuitOpen => Code::Unavailable,
        Fault::Cancelled => Code::Cancelled,
        _ => return Status::internal("internal error"), // a panic's text is not for callers
    };
    Status::new(code, fault.to_string())
}
