//! What callers see. Each check starts its own servers, and panics if it does not hold.

use std::time::{Duration, Instant};

use anyhow::Result;
use taskwright::{Executor, Promise, deadline, layer::BreakerLayer};
use tokio::sync::watch;
use tonic::{Code, Status};

use crate::{
    client::Client,
    hop::{Hop, Record, TOKEN},
    proto::{Done, Job},
    server::{AT_ONCE, serve},
    status,
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

pub async fn a_status_arrives_unchanged() -> Result<()> {
    let (client, [.., last]) = three_hops(HOUR).await?;
    let status = client.work(&Job { token: "a guess".into(), millis: 0 }).await.unwrap_err();
    assert_eq!((status.message(), status.details()), ("unknown token", &b"details"[..]));
    assert_eq!(status.metadata().get("realm").unwrap(), "example");
    assert_eq!(last.borrow().arrivals.len(), 1, "it must not be retried");
    expect(Code::Unauthenticated, "a bad token at the third hop", Err(status));

    assert_eq!(client.work(&quick_job()).await?.hops, 3);
    Ok(())
}

pub async fn faults_arrive_as_codes() -> Result<()> {
    let (client, _) = start(None, SECOND / 10).await?;
    expect(Code::DeadlineExceeded, "past the server's limit", client.work(&endless_job()).await);

    let (client, _) = start(None, HOUR).await?;
    let job = endless_job();
    let outcome = deadline::scope(SECOND / 10, client.work(&job).lift()).await;
    expect(Code::DeadlineExceeded, "past the caller's deadline", outcome.map_err(status::flatten));

    let (client, mut record) = start(None, HOUR).await?;
    let in_flight: [_; AT_ONCE] = std::array::from_fn(|_| {
        let client = client.clone();
        tokio::spawn(async move { client.work(&endless_job()).await })
    });
    record.wait_for(|record| record.running == AT_ONCE).await?;
    expect(Code::ResourceExhausted, "at a full server", client.work(&quick_job()).await);

    client.shutdown().await;
    for call in in_flight {
        expect(Code::Cancelled, "in flight at shutdown", call.await?);
    }

    let (front, record) = start(Some(client), HOUR).await?;
    expect(Code::Unavailable, "at a hop that is shut down", front.work(&quick_job()).await);
    assert_eq!(record.borrow().arrivals.len(), 3, "it must be retried");

    let guarded = Executor::tokio().with_breaker(BreakerLayer::new().consecutive(1));
    let call = || guarded.run(|| front.work(&job).lift());
    call().await.expect_err("the hop is still shut down");
    expect(Code::Unavailable, "behind an open breaker", call().await.map_err(status::flatten));
    Ok(())
}

pub async fn a_deadline_shrinks_and_stops_the_last_hop() -> Result<()> {
    let (client, mut records) = three_hops(SECOND).await?;
    let began = Instant::now();
    let outcome = client.work(&endless_job()).await;

    let mut most = SECOND;
    for (hop, record) in (1..).zip(&mut records) {
        let record = record.wait_for(|record| record.running == 0).await?;
        let [Some(left)] = record.arrivals[..] else { panic!("hop {hop}: {:?}", record.arrivals) };
        assert!(left <= most, "hop {hop} had {left:?}, which is over {most:?}");
        assert_eq!(record.finished, 0);
        println!("  hop {hop} began with {} ms, and did not finish", left.as_millis());
        most = left.saturating_sub(Duration::from_millis(50));
    }
    let took = began.elapsed();
    assert!((SECOND..3 * SECOND).contains(&took), "{took:?}");
    expect(Code::DeadlineExceeded, &format!("all work dropped after {took:.1?}"), outcome);
    Ok(())
}

/// Starts a hop, and gives a client for it.
async fn start(next: Option<Client>, limit: Duration) -> Result<(Client, watch::Receiver<Record>)> {
    let (record, seen) = watch::channel(Record::default());
    Ok((Client::connect(serve(Hop { next, record }, limit)?).await?, seen))
}

/// Only the first hop has `limit`. The others would allow an hour.
async fn three_hops(limit: Duration) -> Result<(Client, [watch::Receiver<Record>; 3])> {
    let (client, third) = start(None, HOUR).await?;
    let (client, second) = start(Some(client), HOUR).await?;
    let (client, first) = start(Some(client), limit).await?;
    Ok((client, [first, second, third]))
}

fn quick_job() -> Job {
    Job { token: TOKEN.into(), millis: 0 }
}

fn endless_job() -> Job {
    Job { token: TOKEN.into(), millis: u64::MAX }
}

#[track_caller]
fn expect(code: Code, what: &str, outcome: Result<Done, Status>) {
    let status = outcome.expect_err(what);
    assert_eq!(status.code(), code, "{what}: {status}");
    println!("  {what}: {code:?} ({})", status.message());
}
