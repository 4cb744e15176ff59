//! Runs CPU-bound tasks in worker processes. One aborts, one panics and one never ends; the others
//! are unharmed.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use taskwright::{
    Executor, Fault,
    process::{Registry, Task},
};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Work {
    PrimesBelow(u64),
    Abort,
    Panic,
    Spin,
}

impl Task for Work {
    type Output = usize;
    type Error = Fault;

    fn run(self) -> Result<usize, Fault> {
        let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
        match self {
            Self::PrimesBelow(limit) => Ok((2..limit).filter(is_prime).count()),
            Self::Abort => std::process::abort(),
            Self::Panic => panic!("this task is broken"),
            Self::Spin => loop {
                std::hint::spin_loop();
            },
        }
    }
}

#[tokio::main]
async fn main() {
    Registry::new().task::<Work>().install();

    // With the throttle outside, the timeout does not count time in the queue.
    let pool = Executor::process_pool(2).with_timeout(Duration::from_secs(3)).with_throttle(2);
    let work = [
        Work::PrimesBelow(10_000),
        Work::Abort,
        Work::PrimesBelow(50_000),
        Work::Panic,
        Work::Spin,
        Work::PrimesBelow(100_000),
    ];
    for (work, handle) in work.map(|work| (work, pool.submit(work))) {
        match handle.await {
            Ok(primes) => println!("{work:?}: {primes}"),
            Err(fault) => println!("{work:?}: {fault}"),
        }
    }
    pool.shutdown().await;
}
