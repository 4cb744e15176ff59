//! What users pay: one GET through reqwest, on a connection that is kept alive, over loopback.

use std::{env, future::pending, num::NonZero, sync::mpsc, thread};

use axum::{Router, routing};
use reqwest::{Client, Request, Response, Url};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Middleware, Next};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use taskwright::{
    Backoff, BoxError, Executor,
    http::{ClientConfig, ClientPolicy},
};
use tower::service_fn;

use crate::{
    guards::{PER_SECOND, rate_limit},
    instructions::{SERVER, SERVER_URL, row_of},
    stack::{Stack, call_in_turn, dyn_executor, towers_three},
    support::{loopback, one_thread, selected, time_task},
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

/// Retry around a rate limit for each host.
fn our_middleware(client: &Client) -> ClientWithMiddleware {
    let api =
        Executor::tokio().with_rate_limit(rate_limit().per_key()).with_retry(Backoff::default());
    ClientBuilder::new(client.clone()).with(api.into_middleware()).build()
}

/// With a rate, as the peer has.
fn our_policy(client: &Client) -> ClientWithMiddleware {
    let mut config = ClientConfig::default();
    config.rate = Some(format!("{PER_SECOND}/s").parse().unwrap());
    ClientBuilder::new(client.clone()).with(ClientPolicy::new("api", config).unwrap()).build()
}

struct Governor(governor::DefaultKeyedRateLimiter<(String, Option<u16>)>);

#[async_trait::async_trait]
impl Middleware for Governor {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut http::Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let url = request.url();
        let key = (url.host_str().unwrap_or("").to_owned(), url.port_or_known_default());
        self.0.until_key_ready(&key).await;
        next.run(request, extensions).await
    }
}

fn peers_middleware(client: &Client) -> ClientWithMiddleware {
    let policy = ExponentialBackoff::builder().build_with_max_retries(2);
    let quota = governor::Quota::per_second(NonZero::new(PER_SECOND).unwrap());
    ClientBuilder::new(client.clone())
        .with(RetryTransientMiddleware::new_with_policy(policy))
        .with(Governor(governor::RateLimiter::keyed(quota)))
        .build()
}

async fn through_middleware(client: ClientWithMiddleware, url: &Url) {
    for _ in 0..CALLS {
        let response = client.get(url.clone()).send().await.unwrap();
        assert_eq!(response.error_for_status().unwrap().bytes().await.unwrap(), "hello");
    }
}

pub fn run() {
    let rows = [
        "GET: DynExecutor / bare",
        "GET: DynExecutor / tower",
        "GET: middleware / reqwest-retry, governor",
        "GET: ClientPolicy / reqwest-retry, governor",
    ];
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

    let time = |client| time_task(runtime, CALLS, through_middleware(client, &http.1));
    let peer = || time(peers_middleware(&http.0));
    row_of(CALLS, rows[2], Some(1.0), || time(our_middleware(&http.0)), peer);
    row_of(CALLS, rows[3], Some(1.1), || time(our_policy(&http.0)), peer);
}
