//! A background worker on one scheduler: a consumer that restarts, a periodic job, urgent and
//! delayed jobs, and one job at a time for each user. Ctrl-C or SIGTERM stops it in order.

#[path = "support/mod.rs"]
mod support;

use std::{sync::Arc, time::Duration};

use anyhow::ensure;
use futures::{StreamExt, TryStreamExt, stream};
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

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let stop = support::stop_signal()?;
    let (all_sent, inbox) = broker();
    let jobs = Scheduler::builder()
        .limit(3)
        .limit_per_key(1)
        .pending_limit_per_key(100)
        .exception_handler(|_, report| println!("{report}"))
        .build();

    let scheduler = jobs.clone();
    let backoff = Backoff::default().forever().sleep(Duration::from_millis(100));
    let consumer = move |stop| consume(scheduler.clone(), inbox.clone(), stop);
    jobs.job().name("consumer").supervise(backoff, consumer)?;

    let scheduler = jobs.clone();
    jobs.job().name("status").every(Duration::from_millis(500), move |_| {
        println!(
            "status: {} active, {} pending",
            scheduler.active_count(),
            scheduler.pending_count()
        );
        async {}
    })?;

    tokio::select! {
        () = stop => println!("stopping"),
        sent = all_sent => sent?,
    }
    jobs.wait_and_close(Duration::from_secs(30)).await?;
    println!("stopped");
    Ok(())
}

/// Turns each order into a job, until it is stopped or its connection breaks.
async fn consume(jobs: Scheduler, inbox: Inbox, stop: CancellationToken) -> anyhow::Result<()> {
    let mut inbox = inbox.lock().await;
    let orders = stream::poll_fn(|cx| inbox.poll_recv(cx)).take_until(stop.cancelled());
    let accept = async |order: Order| {
        let number = order.number;
        let job = jobs.job().key(order.user).priority(order.is_urgent.into()).after(order.delay);
        match job.timeout(Duration::from_secs(60)).spawn(fulfil(order)).await {
            Ok(_) => println!("accepted {number}"),
            // A real worker would give it back to the broker, to come again later.
            Err(Fault::Rejected) => println!("set {number} aside: its user has too many waiting"),
            Err(fault) => return Err(fault.into()),
        }
        ensure!(!number.is_multiple_of(25), "the connection broke");
        Ok(())
    };
    orders.map(Ok).try_for_each(accept).await
}

async fn fulfil(Order { number, user, is_urgent, .. }: Order) {
    println!("begin {number} for {user}{}", if is_urgent { ", urgent" } else { "" });
    sleep(Duration::from_millis(100)).await;
    println!("end {number} for {user}");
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
