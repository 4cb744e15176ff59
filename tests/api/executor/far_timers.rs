//! Timers that are years or centuries away.

use std::time::Duration;

use futures::future::join_all;
use taskwright::{Executor, Fault, Handle, Promise};

use crate::support::*;

fn years(count: u64) -> Duration {
    secs(count * 365 * 86_400)
}

/// In steps, since before 1.54 tokio's own timers go wrong beyond two years.
async fn pass_years(count: u64) {
    for _ in 0..count {
        after(years(1), ()).await;
    }
}

/// A call under each kind of timer: a layer's and a promise's.
fn calls_that_time_out_after(wait: Duration) -> [Handle<u32, Oops>; 2] {
    [Executor::tokio().with_timeout(wait).submit(never), never().within(wait).spawn()]
}

#[tokio::test(start_paused = true)]
async fn a_timer_centuries_away_never_fires() {
    let calls = calls_that_time_out_after(years(200));
    pass_years(300).await;
    assert_eq!(calls.map(|call| call.is_defined()), [false; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_timer_decades_away_fires_on_time_however_far_the_clock_has_moved() {
    let wait = years(90) + secs(1);
    for _ in 0..3 {
        for ended in join_all(calls_that_time_out_after(wait).map(timed)).await {
            assert_eq!(ended, (fault(Fault::TimedOut), wait));
        }
    }
}

/// Before 1.54, a sleep that is whole turns of tokio's wheel away hides those on its top level.
#[tokio::test(start_paused = true)]
async fn a_timer_years_away_holds_back_no_other() {
    let (turn_of_the_wheel, fortnight) = (ms(1 << 36), secs(14 * 86_400));
    let _calls = calls_that_time_out_after(turn_of_the_wheel * 5 + secs(1));
    assert_eq!(timed(after(fortnight, ())).await.1, fortnight);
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
