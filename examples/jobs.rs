//! Runs a few hundred background jobs, some of which fail. Ctrl-C or SIGTERM drains it.

mod support;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use taskwright::Scheduler;

static DELIVERED: AtomicU64 = AtomicU64::new(0);
static FAILED: AtomicU64 = AtomicU64::new(0);

async fn deliver(letter: u64) -> anyhow::Result<()> {
    tokio::time::sleep(Duration::from_millis(50 + letter % 7 * 20)).await;
    anyhow::ensure!(!letter.is_multiple_of(40), "no such address");
    DELIVERED.fetch_add(1, Relaxed);
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let stop = support::stop_signal()?;
    let scheduler = Scheduler::builder()
        .name("mail")
        .limit(20)
        .pending_limit(30)
        .exception_handler(|_, report| {
            FAILED.fetch_add(1, Relaxed);
            println!("{report}");
        })
        .build();

    let mut accepted = 0;
    let post_all = async {
        for letter in 1..=400 {
            // This waits while the queue is full.
            scheduler.job().name(format!("letter {letter}")).spawn(deliver(letter)).await?;
            accepted += 1;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        posted = post_all => posted?,
        () = stop => println!("stopping: draining {} jobs", scheduler.len()),
    }

    scheduler.wait_and_close(Duration::from_secs(10)).await?;
    println!(
        "accepted {accepted}, delivered {}, failed {}",
        DELIVERED.load(Relaxed),
        FAILED.load(Relaxed)
    );
    Ok(())
}
