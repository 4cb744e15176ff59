use std::time::Duration;

use taskwright::Executor;

fn main() {
    let executor = Executor::tokio().with_timeout(Duration::from_secs(1));
    let _ = executor.submit(|| async { "7".parse::<u32>() });
}
