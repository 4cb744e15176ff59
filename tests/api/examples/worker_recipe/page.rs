use std::{sync::Arc, time::{Duration, SystemTime}};
use anyhow::{Context, anyhow, ensure};
use chrono::{DateTime, Utc};
use taskwright::{Backoff, CancellationToken, Fault, Scheduler};
use tokio::sync::{Mutex, mpsc};

/// `changes` stands in for your message queue, and `store` for your database.
async fn work(
    changes: mpsc::Receiver<u64>,
    store: mpsc::Sender<String>,
    sigterm: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let jobs = Scheduler::builder().limit(16).limit_per_key(1).build(); // one at a time for each user

    let (results, to_write) = mpsc::channel(100);
    let mut writer = jobs.job().name("writer").stop_last().daemon(|stop| write(to_write, store, stop))?;

    let reports = results.clone();
    jobs.job().name("report").at_times(in_berlin("30 2 * * *", Utc::now())?, move |_stop| {
        let reports = reports.clone();
        async move { reports.send("good morning".to_owned()).await }
    })?;

    let (changes, spawner) = (Arc::new(Mutex::new(changes)), jobs.clone());
    let consumer = move |stop| consume(changes.clone(), spawner.clone(), results.clone(), stop);
    let backoff = Backoff::default().max_attempts(10);
    let consumer = jobs.job().name("consumer").restart_always().supervise(backoff, consumer)?;

    let outcome = tokio::select! {
        () = sigterm => Ok(()),
        written = &mut writer => return written.context("the writer failed"),
        last = consumer => last.and(Err(anyhow!("its stream keeps ending"))).context("the consumer was given up"),
    };
    let drained = jobs.drain(Duration::from_secs(25)).await;
    outcome?;
    ensure!(drained.cancelled() == 0, "{} jobs were cancelled", drained.cancelled());
    writer.await.context("the writer failed")
}

fn in_berlin(line: &str, after: DateTime<Utc>) -> anyhow::Result<impl Iterator<Item = SystemTime> + use<>> {
    let cron: croner::Cron = line.parse()?;
    Ok(cron.iter_after(after.with_timezone(&chrono_tz::Europe::Berlin)).map(SystemTime::from))
}

async fn consume(
    changes: Arc<Mutex<mpsc::Receiver<u64>>>,
    jobs: Scheduler,
    results: mpsc::Sender<String>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let mut changes = changes.lock().await;
    while let Some(Some(user)) = stop.run_until_cancelled(changes.recv()).await {
        let job = jobs.job().key(user).timeout(Duration::from_secs(60));
        match job.spawn_unique(sync(user, results.clone())).await {
            Ok(_) | Err(Fault::Closed) => {} // closed: the worker is stopping
            Err(fault) => return Err(fault.into()),
        }
    }
    Ok(())
}

async fn sync(user: u64, results: mpsc::Sender<String>) -> anyhow::Result<()> {
    tokio::time::sleep(Duration::from_secs(4)).await; // the work
    Ok(results.send(format!("synced {user}")).await?)
}

async fn write(
    mut results: mpsc::Receiver<String>,
    store: mpsc::Sender<String>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    while let Some(Some(result)) = stop.run_until_cancelled(results.recv()).await {
        store.send(result).await?;
    }
    while let Ok(result) = results.try_recv() {
        store.send(result).await?;
    }
    Ok(())
}
