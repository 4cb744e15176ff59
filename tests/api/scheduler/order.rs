//! Keys, priorities and delays.

use taskwright::{Fault, Promise};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_keys_jobs_run_one_at_a_time_in_order_and_delay_no_other_key() {
    let (scheduler, started) = (Scheduler::builder().limit(4).limit_per_key(1).build(), Log::new());
    for n in 0..20 {
        let start = note(&started, n);
        scheduler
            .job()
            .key("slow")
            .spawn(async { (start.await, after(secs(1), ()).await).1 })
            .await
            .unwrap();
    }
    let other = scheduler.job().key("quick").spawn(after(ms(100), ())).await.unwrap();
    assert_eq!((counts(&scheduler), timed(other).await), ((2, 19), (Ok(()), ms(100))));
    assert_eq!(timed(scheduler.idle()).await.1, ms(19_900));
    assert_eq!(started.get(), Vec::from_iter(0..20));
}

#[tokio::test(start_paused = true)]
async fn a_queue_full_of_one_key_keeps_no_other_from_a_free_slot() {
    let scheduler = Scheduler::builder().limit(2).limit_per_key(1).pending_limit(1).build();
    let slow = || scheduler.job().key("slow").spawn(never());
    let _running = (slow().await, slow().await, scheduler.spawn(after(secs(1), ())).await);
    let (_waiting, quick) = (slow(), scheduler.job().key("quick").spawn(async {}));
    assert_eq!((counts(&scheduler), scheduler.jobs().len()), ((2, 1), 3));
    assert_eq!(timed(quick.flat_map(|job| job)).await, (Ok(()), secs(1)));
    assert!(scheduler.job().key("new").try_spawn(async {}).is_ok());
}

#[tokio::test(start_paused = true)]
async fn the_highest_priority_gets_the_next_slot_and_the_next_room() {
    let (scheduler, started) = (Scheduler::builder().limit(0).pending_limit(3).build(), Log::new());
    let spawn = |(n, priority)| scheduler.job().priority(priority).spawn(note(&started, n));
    let spawns = [(0, -1), (1, 0), (2, 0), (3, 0), (4, 7)].map(spawn);
    assert_eq!(counts(&scheduler), (0, 3));
    scheduler.set_limit(1);
    Promise::join(spawns).await.unwrap();
    scheduler.idle().await;
    assert_eq!(started.get(), [4, 1, 2, 3, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_delayed_job_is_pending_with_no_slot_and_no_task_of_its_own() {
    let (scheduler, started) = (Scheduler::builder().limit(1).build(), Log::new());
    let delayed =
        |(n, seconds)| scheduler.job().after(secs(seconds)).try_spawn(note(&started, n)).unwrap();
    let last = delayed((0, 9));
    settle().await;
    let others = [(1, 3), (2, 2), (3, 3)].map(delayed);
    assert_eq!(timed(scheduler.try_spawn(async {}).unwrap()).await, (Ok(()), ms(0)));
    assert_eq!((counts(&scheduler), scheduler.jobs().len(), last.is_pending()), ((0, 4), 4, true));
    assert_eq!(alive_tasks(), 1);
    assert_eq!(timed(Promise::join(others)).await, (Ok(()), secs(3)));
    assert_eq!(timed(scheduler.wait_and_close(secs(60))).await, (Ok(()), ms(5999)));
    assert_eq!((started.get(), alive_tasks()), (vec![2, 1, 3, 0], 0));
}

#[tokio::test(start_paused = true)]
async fn closing_delayed_jobs_drops_them_at_once_and_says_how_many() {
    let (events, scheduler, dropped) = (Events::capture(), Scheduler::new(), Count::default());
    let delays = [secs(5), secs(6), std::time::Duration::MAX];
    let [first, second, _] =
        delays.map(|delay| scheduler.job().after(delay).try_spawn(dropped.never()).unwrap());
    first.close().await.unwrap();
    assert_eq!((dropped.get(), counts(&scheduler)), (1, (0, 2)));
    assert_eq!(scheduler.wait_and_close(secs(1)).await, Err(Fault::TimedOut));
    scheduler.close().await;
    settle().await;
    assert_eq!((second.await, dropped.get(), alive_tasks()), (fault(Fault::Cancelled), 3, 0));
    events.assert_count(1, &["WARN", "pending jobs"]);
    events.assert_count(1, &["dropped=2"]);
}

#[tokio::test(start_paused = true)]
async fn with_no_queue_a_delayed_spawn_waits_until_it_is_due() {
    let scheduler = Scheduler::builder().pending_limit(0).build();
    assert_eq!(scheduler.job().after(secs(2)).try_spawn(async {}).err(), Some(Fault::Rejected));
    assert_eq!(timed(scheduler.job().after(secs(2)).spawn(async {})).await.1, secs(2));
}

#[test]
fn a_delayed_job_goes_with_its_runtime_and_needs_no_timers_there() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let scheduler = Scheduler::builder().with_runtime(runtime.handle().clone()).build();
    let [soon, late] =
        [ms(1), secs(3600)].map(|delay| scheduler.job().after(delay).try_spawn(async {}).unwrap());
    assert_eq!(runtime.block_on(soon), Ok(()));
    drop(runtime);
    let later = scheduler.job().after(ms(1)).try_spawn(async {}).unwrap();
    assert_eq!(
        [late, later].map(Promise::blocking_get),
        [Err(Fault::Cancelled), Err(Fault::Cancelled)]
    );
    assert!(
        panic_of(|| Scheduler::builder().limit_per_key(0))
            .contains("limit_per_key must be at least 1, got 0")
    );
}
