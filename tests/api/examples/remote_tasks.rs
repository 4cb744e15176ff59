#[path = "../../../examples/remote_tasks/client.rs"]
pub mod client;
#[path = "../../../examples/remote_tasks/server.rs"]
mod server;

use std::sync::{Arc, Mutex};

use client::TaskError;
use taskwright::{Fault, promise};

use super::support::{self, loopback_client, serve};
use crate::support::secs;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_tasks_take_few_status_requests_and_late_ones_are_deleted() {
    let books = Arc::new(Mutex::new(server::Books::default()));
    let base = serve(server::router(Arc::clone(&books))).await.unwrap();
    let squares = client::squares(loopback_client().unwrap(), base, secs(10));
    let outcomes = promise::collect_outcomes((1..=1000).map(|input| squares.submit(input))).await;
    squares.shutdown().await;

    for (input, outcome) in (1..).zip(outcomes) {
        match outcome {
            Ok(square) => assert_eq!(square, input * input),
            Err(TaskError::Fault(Fault::TimedOut)) => assert!(server::never_ends(input)),
            Err(error) => panic!("task {input}: {error}"),
        }
    }
    let books = books.lock().unwrap();
    assert!((2..=42).contains(&books.status_requests), "{} status requests", books.status_requests);
    assert_eq!(books.tasks.len(), 1020, "the 20 that fail once are created again");
    for task in &books.tasks {
        assert!(task.searched);
        assert_eq!(task.deletes, usize::from(server::never_ends(task.input)));
    }
}
