//! The service: a hop passes each job on, and the last one does it.

use std::time::Duration;

use taskwright::deadline;
use tokio::{sync::watch, time::sleep};
use tonic::{Code, Request, Response, Status};

use crate::{
    client::Client,
    proto::{Done, Job, relay_server::Relay},
};

pub const TOKEN: &str = "open sesame";

pub struct Hop {
    pub next: Option<Client>,
    pub record: watch::Sender<Record>,
}

/// What a hop has seen, for the checks.
#[derive(Default)]
pub struct Record {
    /// The time that each call had left when it came.
    pub arrivals: Vec<Option<Duration>>,
    pub running: usize,
    pub finished: usize,
}

#[tonic::async_trait]
impl Relay for Hop {
    async fn work(&self, request: Request<Job>) -> Result<Response<Done>, Status> {
        let _running = Running::enter(&self.record);
        let job = request.get_ref();
        let hops = match &self.next {
            Some(next) => {
                // Work of its own, which the next hop's time must lack.
                sleep(Duration::from_millis(50)).await;
                next.work(job).await?.hops + 1
            }
            None if job.token != TOKEN => return Err(unknown_token()),
            None => {
                sleep(Duration::from_millis(job.millis)).await;
                1
            }
        };
        self.record.send_modify(|record| record.finished += 1);
        Ok(Response::new(Done { hops }))
    }
}

fn unknown_token() -> Status {
    let mut status = Status::with_details(Code::Unauthenticated, "unknown token", "details".into());
    status.metadata_mut().insert("realm", "example".parse().unwrap());
    status
}

/// Counts a call until it ends or is dropped.
struct Running<'a>(&'a watch::Sender<Record>);

impl<'a> Running<'a> {
    fn enter(record: &'a watch::Sender<Record>) -> Self {
        record.send_modify(|record| {
            record.arrivals.push(deadline::remaining());
            record.running += 1;
        });
        Self(record)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|record| record.running -= 1);
    }
}
