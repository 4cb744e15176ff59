use taskwright::{Backoff, Executor, Fault};

struct Order;

fn main() {
    let executor = Executor::tokio()
        .with_retry(Backoff::default())
        .bind(|_: Order| async { Ok::<_, Fault>(()) });
    let _ = executor.submit(Order);
}
