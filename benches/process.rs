//! The round trip of a small task to a warm worker, against procspawn's pool.

mod support;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use support::{Row, heading, nanos_each, time_main, two_workers};
use taskwright::{
    Executor, Fault,
    process::{Registry, Task},
};

const TRIPS: usize = 2000;

#[derive(Serialize, Deserialize)]
struct Double(usize);

impl Task for Double {
    type Output = usize;
    type Error = Fault;

    fn run(self) -> Result<usize, Fault> {
        Ok(self.0 * 2)
    }
}

fn main() {
    Registry::new().task::<Double>().install();
    procspawn::init();

    let runtime = two_workers();
    let (pool, their_pool) = (Executor::process_pool(2), procspawn::Pool::new(2).unwrap());
    let ours = || {
        time_main(&runtime, TRIPS, async {
            for n in 0..TRIPS {
                assert_eq!(pool.submit(Double(n)).await, Ok(n * 2));
            }
        })
    };
    let peer = || {
        let began = Instant::now();
        for n in 0..TRIPS {
            assert_eq!(their_pool.spawn(n, |n| n * 2).join().unwrap(), n * 2);
        }
        nanos_each(TRIPS, began.elapsed())
    };
    heading("nanoseconds for each round trip", "ours", "peer");
    Row { name: "process pool / procspawn's pool", rounds: 15, at_most: Some(1.0) }
        .compare(ours, peer);
    runtime.block_on(pool.shutdown());
    their_pool.shutdown();
}
