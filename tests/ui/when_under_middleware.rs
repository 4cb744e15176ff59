use taskwright::{Backoff, Executor};

fn main() {
    let backoff = Backoff::default().when(|error: &reqwest::Error| error.is_connect());
    let _ = Executor::tokio().with_retry(backoff).into_middleware();
}
