//! A background worker on one scheduler. Ctrl-C or SIGTERM stops it in order, and it exits with 1 if
//! its consumer is given up.
//!
//! `worker [CRON [ZONE]]` says when it reports, by default `"0 0 3 * * *" Europe/Berlin`. With
//! `BROKER_IS_DOWN=1` in the environment, the consumer cannot connect.

#[path = "support/mod.rs"]
mod support;

use std::{
    env,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow, ensure};
use taskwright::{Backoff, CancellationToken, Fault, Promise, Scheduler};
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
    let (all_sent, inbox) = broker();
    let jobs = Scheduler::builder()
        .limit(3)
        .limit_per_key(1)
        .pending_limit_per_key(100)
        .exception_handler(|_, report| println!("{report}"))
        .build();

    let (receipts, to_write) = mpsc::channel(100);
    jobs.job().name("writer").stop_last().daemon(|stop| write(to_write, stop))?;

    let scheduler = jobs.clone();
    jobs.job().name("report").at_times(report_times, move |_| {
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

    let outcome = tokio::select! {
        () = stop => Ok(()),
        sent = all_sent => sent,
        last = consumer => last.and(Err(anyhow!("its stream keeps ending"))).context("the consumer was given up"),
    };
    println!("stopping");
    let closed = jobs.wait_and_close(Duration::from_secs(30)).await;
    println!("stopped");
    outcome.and(closed.context("some jobs were cancelled"))
}

fn report_times() -> anyhow::Result<impl Iterator<Item = SystemTime>> {
    let argument = |n, default: &str| env::args().nth(n).unwrap_or(default.to_owned());
    let (cron, zone) = (argument(1, "0 0 3 * * *"), argument(2, "Europe/Berlin"));
    let schedule: cron::Schedule =
        cron.parse().with_context(|| format!("{cron:?} is no cron expression of 6 or 7 fields"))?;
    let zone: chrono_tz::Tz = zone.parse().map_err(|_| anyhow!("{zone:?} is no time zone"))?;
    Ok(schedule.upcoming_owned(zone).map(SystemTime::from))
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
        summary.spawn_unique(async move { println!("summary for {user}") }).await?;
        Ok(())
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

/// Stands in for a message queue. The future ends once all its orders have been taken.
fn broker() -> (impl Future<Output = anyhow::Result<()>>, Inbox) {
    let (sender, receiver) = mpsc::channel(1);
    let send_all = async move {
        for number in 1..=120 {
            let user = ["ada", "bo", "ada", "cy", "di"][number as usize % 5];
            let delay = Duration::from_millis(if number % 11 == 0 { 300 } else { 0 });
            sender.send(Order { number, user, is_urgent: number % 7 == 0, delay }).await?;
            sleep(Duration::from_millis(20)).await;
        }
        Ok(sender.reserve().await.map(drop)?)
    };
    (send_all.spawn(), Arc::new(Mutex::new(receiver)))
}
