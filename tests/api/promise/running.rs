//! Promises that run by themselves, are shared, or block.

use taskwright::{Executor, Fault, Promise, promise};
use tower::Service;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn spawn_runs_unpolled_and_catches_a_panic() {
    let running = after(secs(1), Outcome::Ok(1)).spawn();
    let broken = promise::value(1).map(|_| -> u32 { panic!("broken") }).spawn();
    after(secs(2), ()).await;
    assert!(running.is_defined());
    assert_eq!(broken.await, panicked("broken"));
}

#[tokio::test(start_paused = true)]
async fn nothing_stops_no_cancel_and_a_failure_that_it_cannot_deliver_is_logged() {
    let events = Events::capture();
    let work = |code| after(secs(5), Outcome::<u32>::Err(Oops::Task(code))).no_cancel();
    let (late, aborted, mut asked) = (work(1), work(2), work(3));
    drop(work(4));
    aborted.abort();
    assert_eq!(aborted.await, fault(Fault::Cancelled));
    assert_eq!(late.within(secs(1)).await, fault(Fault::TimedOut));
    assert!(!asked.cancel().await);
    assert_eq!(asked.await, Err(Oops::Task(3)));
    settle().await;
    for (code, count) in [(1, 1), (2, 1), (3, 0), (4, 1)] {
        events.assert_count(count, &["ERROR", &format!("Task({code})")]);
    }
    assert_eq!(after(secs(1), Outcome::Ok(1)).no_cancel().await, Ok(1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn shared_work_runs_once_for_all_readers() {
    for _ in 0..100 {
        let runs = Count::default();
        let work = async move {
            let run = runs.hit();
            for _ in 0..5 {
                tokio::task::yield_now().await;
            }
            Outcome::Ok(run)
        };
        let shared = work.share();
        let [quitter, readers @ ..] = [(); 5].map(|()| shared.clone().spawn());
        drop(quitter);
        assert_eq!(Promise::collect(readers).within(secs(60)).await, Ok(vec![1; 4]));
        assert_eq!(shared.await, Ok(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_shared_work_reaches_every_reader() {
    let shared = after(secs(1), Outcome::Ok(1)).map(|_| -> u32 { panic!("broken") }).share();
    let outcomes = promise::collect_outcomes([shared.clone().spawn(), shared.spawn()]).await;
    assert_eq!(outcomes, vec![panicked("a shared promise panicked: broken"); 2]);
}

#[tokio::test]
async fn cancelling_one_reader_leaves_shared_work_to_the_others() {
    let (mut pool, holder) = (Executor::thread_pool(1), Holder::new());
    pool.submit(holder.task(Ok(0))).detach();
    let shared = pool.call(|| Outcome::Ok(1)).share();
    let (mut quitter, reader) = (shared.clone().spawn(), shared.spawn());
    tokio::task::yield_now().await;
    assert!(quitter.cancel().await);
    drop(holder);
    assert_eq!(reader.await, Ok(1));
}

#[test]
fn blocking_get_or_gives_the_default_for_a_failure_or_a_timeout() {
    assert_eq!(after(ms(1), Outcome::Ok(1)).blocking_get_or(7, secs(60)), 1);
    assert_eq!(promise::error(Oops::Task(1)).blocking_get_or(7, secs(60)), 7);
    assert_eq!(never().blocking_get_or(7, ms(1)), 7);
}

/// One test, because the pool is process-wide.
#[tokio::test]
async fn the_process_wide_pool_can_be_replaced_and_a_full_one_delays_no_deadline() {
    let (old, holder) = (promise::executor(), Holder::new());
    let on_the_old = [(); 3].map(|()| promise::call(holder.task(Ok(1))));
    holder.holds(3).await;
    let retired = promise::set_executor(Executor::named("small").thread_pool(1));
    assert_eq!(old.submit(|| Outcome::Ok(1)).await, fault(Fault::Closed));
    promise::set_executor(promise::executor()).await;

    let filling = promise::call(holder.task(Ok(2)));
    holder.holds(4).await;
    assert_eq!(promise::call(|| Outcome::Ok(3)).within(ms(5)).await, fault(Fault::TimedOut));
    drop(holder);
    retired.await;
    assert_eq!(Promise::collect(on_the_old).zip(filling).await, Ok((vec![1; 3], 2)));
}
