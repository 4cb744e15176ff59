//! The limit on one key's pending jobs.

use taskwright::{Backoff, CancellationToken, Fault, Scheduler};
use tokio::sync::{Mutex, mpsc};

use super::*;

/// The worker of docs/recipes.md, without its timeout.
#[tokio::test(start_paused = true)]
async fn a_key_whose_jobs_hang_stalls_neither_the_consumer_nor_other_keys() {
    const STUCK: u64 = 0;
    let builder = Scheduler::builder().limit(16).limit_per_key(1).pending_limit_per_key(100);
    let ((jobs, _), delivered) = (reporting(builder), Count::default());
    let (sender, receiver) = mpsc::unbounded_channel();
    let shared = (std::sync::Arc::new(Mutex::new(receiver)), jobs.clone(), delivered.clone());
    let consumer = move |stop: CancellationToken| {
        let (inbox, jobs, delivered) = shared.clone();
        async move {
            let mut inbox = inbox.lock().await;
            while let Some(Some(user)) = stop.run_until_cancelled(inbox.recv()).await {
                let delivered = delivered.clone();
                let deliver = async move {
                    if user == STUCK { _ = never().await } else { _ = delivered.hit() }
                };
                match jobs.job().key(user).spawn(deliver).await {
                    Err(Fault::Rejected) => assert_eq!(user, STUCK),
                    spawned => drop(spawned?),
                }
            }
            Ok::<_, Fault>(())
        }
    };
    jobs.job().supervise(Backoff::default().forever(), consumer).unwrap();

    for other in 1..=300 {
        [STUCK; 100].into_iter().chain([other]).for_each(|user| sender.send(user).unwrap());
        after(secs(1), ()).await;
    }
    assert_eq!((delivered.get(), counts(&jobs)), (300, (1, 100)));
}

#[tokio::test(start_paused = true)]
async fn a_keys_place_is_free_again_when_its_job_starts_or_is_closed() {
    let scheduler = Scheduler::builder().limit_per_key(1).pending_limit_per_key(1).build();
    let spawn = || scheduler.job().key(1).try_spawn(after(secs(1), ()));
    let (first, second) = (spawn().unwrap(), spawn().unwrap());
    assert_eq!(spawn().err(), Some(Fault::Rejected));
    second.close().await.unwrap();
    spawn().unwrap();
    assert_eq!(spawn().err(), Some(Fault::Rejected));
    first.await.unwrap();
    spawn().unwrap();
    assert_eq!((spawn().err(), counts(&scheduler)), (Some(Fault::Rejected), (1, 1)));
}

#[tokio::test(start_paused = true)]
async fn delayed_jobs_count_for_their_key_and_one_that_can_start_is_not_refused() {
    let scheduler = Scheduler::builder().pending_limit_per_key(1).build();
    let delayed = || scheduler.job().key(1).after(secs(5)).spawn(async {});
    let first = delayed().await.unwrap();
    assert_eq!(delayed().await.err(), Some(Fault::Rejected));
    assert_eq!(scheduler.job().key(1).try_spawn(async {}).unwrap().await, Ok(()));
    first.await.unwrap();
    assert_eq!(delayed().await.unwrap().await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_spawner_within_its_keys_limit_waits_for_room_and_counts_meanwhile() {
    let builder = Scheduler::builder().limit(1).pending_limit(2).pending_limit_per_key(1);
    let scheduler = builder.build();
    for _ in 0..3 {
        scheduler.try_spawn(after(secs(1), ())).unwrap();
    }
    let spawn = || scheduler.job().key(1).spawn(async {});
    drop(spawn());
    let waits = spawn();
    assert_eq!(spawn().await.err(), Some(Fault::Rejected));
    let (job, waited) = timed(waits).await;
    assert_eq!((waited, spawn().await.err()), (secs(1), Some(Fault::Rejected)));
    assert_eq!(job.unwrap().await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_busy_scheduler_counts_keys_without_limit_per_key() {
    let scheduler = Scheduler::builder().limit(1).pending_limit_per_key(3).build();
    let accepted = (0..10).filter(|_| scheduler.job().key(1).try_spawn(never()).is_ok());
    assert_eq!(accepted.count(), 4);
}
