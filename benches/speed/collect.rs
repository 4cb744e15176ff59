//! `Promise::collect` against the other ways to join a list.

use taskwright::{Fault, Promise};

use crate::support::{Row, one_thread, time_task, wait_once};

const FUTURES: usize = 10_000;

fn futures() -> impl Iterator<Item = impl Future<Output = Result<usize, Fault>>> {
    (0..FUTURES).map(|n| async move {
        wait_once().await;
        Ok(n)
    })
}

pub fn run() {
    let runtime = &one_thread();
    macro_rules! timed {
        ($join:path) => {
            || {
                time_task(runtime, FUTURES, async {
                    assert_eq!($join(futures()).await.unwrap().len(), FUTURES)
                })
            }
        };
    }
    Row { name: "collect of 10,000 / futures-buffered", rounds: 401, at_most: Some(1.1) }
        .compare(timed!(Promise::collect), timed!(futures_buffered::try_join_all));
    Row { name: "collect of 10,000 / futures", rounds: 101, at_most: None }
        .compare(timed!(Promise::collect), timed!(futures::future::try_join_all));
}
