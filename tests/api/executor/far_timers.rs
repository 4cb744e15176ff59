//! Timers that are years or centuries away.

use std::time::Duration;

use taskwright::{Executor, Fault, Promise};
use tokio::time::timeout;

use crate::support::*;

fn years(count: u64) -> Duration {
    secs(count * 365 * 86_400)
}

#[tokio::test(start_paused = true)]
async fn a_timer_centuries_away_never_fires() {
    let executor = Executor::tokio().with_timeout(years(200));
    assert_eq!(timeout(years(300), executor.submit(never)).await.ok(), None);
    assert_eq!(timeout(years(300), never().within(years(200)).spawn()).await.ok(), None);
}

#[tokio::test(start_paused = true)]
async fn a_timer_decades_away_fires_however_far_the_clock_has_moved() {
    let executor = Executor::tokio().with_timeout(years(90));
    for _ in 0..3 {
        let outcome = timeout(years(91), timed(executor.run(never))).await;
        assert_eq!(outcome, Ok((fault(Fault::TimedOut), years(90))));
    }
}

/// Before 1.54, tokio steps towards each of its timers two years at a time as it stops.
#[test]
fn a_runtime_stops_at_once_after_a_call_with_a_timeout_at_the_end_of_time() {
    let stopping = std::thread::spawn(|| {
        let executor = Executor::tokio().with_timeout(secs(u64::MAX / 4));
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(executor.run(|| after(ms(1), Outcome::Ok(1))))
    });
    block_until("the runtime has stopped", || stopping.is_finished());
    assert_eq!(stopping.join().unwrap(), Ok(1));
}
