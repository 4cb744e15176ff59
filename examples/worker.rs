//! A background worker on one scheduler. Ctrl-C or SIGTERM stops it in order, and it exits with 1 if
//! its consumer is given up.
//!
//! `worker [CRON [ZONE]]` says when it reports, by default `"30 2 * * *" Europe/Berlin`. With a
//! `REDIS_URL` in the environment, it runs until it is stopped, and only one of its replicas makes each
//! report. With `BROKER_IS_DOWN=1`, the consumer cannot connect.

#[path = "support/mod.rs"]
mod support;

use std::{
    env,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow, ensure};
use taskwright::{Backoff, CancellationToken, Fault, Promise, Scheduler, layer::SharedQuota};
use tokio::{
    sync::{Mutex, mpsc},
    time::sleep,
};

struct Order {
    number: u32,
    user: &'static str,
    is_urgent: bool,
    delay: Duration,
}

/// Outlives each run of the consumer, so that a restart loses no order.
type Inbox = Arc<Mutex<mpsc::Receiver<Order>>>;

#[derive(Clone)]
struct Worker {
    jobs: Scheduler,
    inbox: Inbox,
    receipts: mpsc::Sender<u32>,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (stop, report_times) = (support::stop_signal()?, report_times()?);
    let (broker, inbox) = mpsc::channel(1);
    let (all_sent, inbox) = (send_orders(broker.clone()).spawn(), Arc::new(Mutex::new(inbox)));
    let jobs = Scheduler::builder()
        .limit(3)
        .limit_per_key(1)
        .pending_limit_per_key(100)
        .exception_handler(|_, report| println!("{report}"))
        .build();

    let (receipts, to_write) = mpsc::channel(100);
    jobs.job().name("writer").stop_last().daemon(|stop| write(to_write, stop))?;

    let scheduler = jobs.clone();
    let redis_url = env::var("REDIS_URL").ok();
    let mut report = jobs.job().name("report");
    if let Some(url) = &redis_url {
        report = report.once_across(SharedQuota::redis(url, "worker-report")?);
    }
    report.at_times(report_times, move |_| {
        println!(
            "report: {} active, {} pending",
            scheduler.active_count(),
            scheduler.pending_count()
        );
        async {}
    })?;

    let worker = Worker { jobs: jobs.clone(), inbox: inbox.clone(), receipts };
    let backoff = Backoff::default().max_attempts(5).sleep(Duration::from_millis(50));
    let consumer =
        jobs.job().name("consumer").restart_always().healthy_after(Duration::from_millis(200));
    let consumer = consumer.supervise(backoff, move |stop| worker.clone().consume(stop))?;

    let all_done = async {
        all_sent.await?;
        jobs.idle().await;
        Ok(())
    };
    let outcome = tokio::select! {
        () = stop => Ok(()),
        done = all_done, if redis_url.is_none() => done,
        last = consumer => last.and(Err(anyhow!("its stream keeps ending"))).context("the consumer was given up"),
    };
    println!("stopping");
    let drained = jobs.drain(Duration::from_secs(25)).await;
    // An order gets its receipt only when its job has ended, so a real broker delivers these again.
    println!("stopped, with {} jobs not started", drained.not_started());
    outcome?;
    ensure!(drained.cancelled() == 0, "{} jobs were cancelled", drained.cancelled());
    Ok(())
}

fn report_times() -> anyhow::Result<impl Iterator<Item = SystemTime>> {
    let argument = |n, default: &str| env::args().nth(n).unwrap_or(default.to_owned());
    let (line, zone) = (argument(1, "30 2 * * *"), argument(2, "Europe/Berlin"));
    let cron: croner::Cron = line.parse().with_context(|| format!("{line:?} is no cron line"))?;
    let zone: chrono_tz::Tz = zone.parse().map_err(|_| anyhow!("{zone:?} is no time zone"))?;
    Ok(cron.iter_after(chrono::Utc::now().with_timezone(&zone)).map(SystemTime::from))
}

impl Worker {
    /// Turns each order into a job, until it is stopped or its connection ends.
    async fn consume(self, stop: CancellationToken) -> anyhow::Result<()> {
        ensure!(env::var_os("BROKER_IS_DOWN").is_none(), "the broker is down");
        let mut inbox = self.inbox.lock().await;
        while let Some(Some(order)) = stop.run_until_cancelled(inbox.recv()).await {
            let number = order.number;
            let job =
                self.jobs.job().key(order.user).priority(order.is_urgent.into()).after(order.delay);
            match job.timeout(Duration::from_secs(60)).spawn(self.clone().fulfil(order)).await {
                Ok(_) => println!("accepted {number}"),
                // A real worker would give it back to the broker, to come again later.
                Err(Fault::Rejected) => {
                    println!("set {number} aside: its user has too many waiting")
                }
                Err(Fault::Closed) => break,
                Err(fault) => return Err(fault.into()),
            }
            ensure!(!number.is_multiple_of(25), "the connection broke");
            if number.is_multiple_of(40) {
                break; // The broker has ended the stream.
            }
        }
        Ok(())
    }

    async fn fulfil(self, Order { number, user, is_urgent, .. }: Order) -> anyhow::Result<()> {
        println!("begin {number} for {user}{}", if is_urgent { ", urgent" } else { "" });
        sleep(Duration::from_millis(100)).await;
        println!("end {number} for {user}");
        self.receipts.send(number).await?;

        // One summary serves all the orders of the next half second.
        let summary =
            self.jobs.job().key(format!("summary of {user}")).after(Duration::from_millis(500));
        match summary.try_spawn_unique(async move { println!("summary for {user}") }) {
            // A worker that is stopping takes no more jobs.
            Ok(_) | Err(Fault::Closed) => Ok(()),
            Err(fault) => Err(fault.into()),
        }
    }
}

/// It is stopped only when no job is left to send it a receipt.
async fn write(mut receipts: mpsc::Receiver<u32>, stop: CancellationToken) {
    while let Some(Some(number)) = stop.run_until_cancelled(receipts.recv()).await {
        println!("written {number}");
    }
    while let Ok(number) = receipts.try_recv() {
        println!("written {number}");
    }
}

/// Stands in for a message queue. It ends once all its orders have been taken.
async fn send_orders(sender: mpsc::Sender<Order>) -> anyhow::Result<()> {
    for number in 1..=120 {
        let user = ["ada", "bo", "ada", "cy", "di"][number as usize % 5];
        let delay = Duration::from_millis(if number % 11 == 0 { 300 } else { 0 });
        sender.send(Order { number, user, is_urgent: number % 7 == 0, delay }).await?;
        sleep(Duration::from_millis(20)).await;
    }
    Ok(sender.reserve().await.map(drop)?)
}
