//! The thread pool against `spawn_blocking`.

use std::{hint::black_box, thread::available_parallelism};

use taskwright::{Executor, Fault};

use crate::support::{Row, time_main, two_workers};

const CLOSURES: usize = 50_000;

pub fn run() {
    let runtime = &two_workers();
    let closure = |n: usize| move || Ok::<_, Fault>(black_box(n));
    let pool = Executor::thread_pool(available_parallelism().unwrap().get());
    let ours = || async {
        let handles: Vec<_> = (0..CLOSURES).map(|n| pool.submit(closure(n))).collect();
        for (n, handle) in handles.into_iter().enumerate() {
            assert_eq!(handle.await, Ok(n));
        }
    };
    let peer = || async {
        let handles: Vec<_> =
            (0..CLOSURES).map(|n| tokio::task::spawn_blocking(closure(n))).collect();
        for (n, handle) in handles.into_iter().enumerate() {
            assert_eq!(handle.await.unwrap(), Ok(n));
        }
    };
    Row { name: "thread pool, 50,000 closures / spawn_blocking", rounds: 21, at_most: Some(0.8) }
        .compare(|| time_main(runtime, CLOSURES, ours()), || time_main(runtime, CLOSURES, peer()));
}
