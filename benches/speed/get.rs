//! What users pay: one GET through reqwest, on a connection that is kept alive, over loopback.

#[path = "../../examples/support/mod.rs"]
mod loopback;

use std::{env, future::pending, sync::mpsc, thread};

use axum::{Router, routing};
use reqwest::{Client, Url};
use taskwright::BoxError;
use tower::service_fn;

use crate::{
    instructions::{SERVER, SERVER_URL, row_of},
    stack::{Stack, call_in_turn, dyn_executor, towers_three},
    support::{one_thread, selected, time_task},
};

const CALLS: usize = 1000;

/// Serves on a thread of its own for as long as the process lives.
fn start_server() -> String {
    let (sender, url) = mpsc::channel();
    thread::spawn(move || {
        one_thread().block_on(async {
            let router = Router::new().route("/", routing::get("hello"));
            sender.send(loopback::serve(router).await.unwrap()).unwrap();
            pending::<()>().await;
        });
    });
    url.recv().unwrap().into()
}

async fn get((client, url): &(Client, Url), n: usize) -> Result<usize, BoxError> {
    let body = client.get(url.clone()).send().await?.error_for_status()?.bytes().await?;
    assert_eq!(body, "hello");
    Ok(n)
}

fn bare(http: &'static (Client, Url)) -> impl Stack<Error = BoxError> + Clone {
    service_fn(move |n| get(http, n))
}

async fn through_executor(http: &'static (Client, Url)) {
    let api = dyn_executor();
    for n in 0..CALLS {
        assert_eq!(api.run(move || get(http, n)).await.unwrap(), n);
    }
}

pub fn run() {
    let rows = ["GET: DynExecutor / bare", "GET: DynExecutor / tower"];
    if !rows.into_iter().any(selected) {
        return;
    }
    let url = SERVER_URL.get_or_init(|| env::var(SERVER).unwrap_or_else(|_| start_server()));
    let http = &*Box::leak(Box::new((loopback::loopback_client().unwrap(), url.parse().unwrap())));
    // One thread, since the server has the other core.
    let runtime = &one_thread();
    let ours = || time_task(runtime, CALLS, through_executor(http));
    row_of(CALLS, rows[0], None, ours, || {
        time_task(runtime, CALLS, call_in_turn(bare(http), CALLS))
    });
    let tower = || time_task(runtime, CALLS, call_in_turn(towers_three(bare(http)), CALLS));
    row_of(CALLS, rows[1], None, ours, tower);
}
