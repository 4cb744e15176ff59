use taskwright::{Backoff, Executor, Fault};

struct Order;

fn main() {
    let (executor, order) = (Executor::tokio().with_retry(Backoff::default()), Order);
    let _ = executor.submit(move || async move { Ok::<_, Fault>(order) });
}
