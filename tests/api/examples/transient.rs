//! Every example that speaks HTTP tries again after the same failures, and after no others.

use futures::future::join_all;
use reqwest::Url;
use reqwest_middleware::ClientWithMiddleware;

use super::{
    client, fetch, remote_tasks,
    support::loopback_client,
    troubled::{Trouble, Troubled},
};
use crate::support::secs;

const TRANSIENT: [Trouble; 5] = [
    Trouble::Status(408),
    Trouble::Status(429),
    Trouble::Status(503),
    Trouble::Close,
    Trouble::CutBody,
];
const LASTING: [Trouble; 3] = [Trouble::Status(404), Trouble::RedirectLoop, Trouble::NotJson];

async fn assert_retries_only_what_is_transient(call: impl AsyncFn(Url)) {
    assert_eq!(retried_by(call).await, TRANSIENT);
}

/// Middleware has handed the response over before its body can break.
pub async fn assert_retries_what_is_transient_up_to_the_head(http: ClientWithMiddleware) {
    let get = async |url| _ = http.get(url).send().await;
    assert_eq!(retried_by(get).await, TRANSIENT[..4]);
}

/// Runs `call` once for each trouble, on a server whose first request meets it and whose later
/// ones get a 404.
async fn retried_by(call: impl AsyncFn(Url)) -> Vec<Trouble> {
    let if_retried = async |trouble| {
        let script = move |nth| Some(if nth == 1 { trouble } else { Trouble::Status(404) });
        let server = Troubled::start(script).await;
        call(server.url).await;
        (server.requests.get() > 1).then_some(trouble)
    };
    let retried = join_all(TRANSIENT.into_iter().chain(LASTING).map(if_retried)).await;
    retried.into_iter().flatten().collect()
}

#[tokio::test]
async fn the_client_retries_only_what_is_transient() {
    assert_retries_what_is_transient_up_to_the_head(client::client().await).await;
}

#[tokio::test]
async fn fetch_retries_only_what_is_transient() {
    let web = fetch::fetcher::fetcher(loopback_client().unwrap(), secs(60));
    let get = async |url| _ = web.submit(fetch::fetcher::Target::new(url)).await;
    assert_retries_only_what_is_transient(get).await;
}

#[tokio::test]
async fn remote_tasks_retries_only_what_is_transient() {
    let squares = |url| remote_tasks::client::squares(loopback_client().unwrap(), url, secs(60));
    assert_retries_only_what_is_transient(async |url| _ = squares(url).submit(1).await).await;
}

#[cfg(unix)]
#[tokio::test]
async fn the_service_retries_only_what_is_transient() {
    use super::service::{limits::Limits, shop::Shop};

    assert_retries_only_what_is_transient(async |supplier| {
        let limits = Limits::load("examples/service/limits.toml".into()).unwrap();
        let shop = Shop::new(limits, loopback_client().unwrap(), supplier);
        let front = super::support::serve(shop.router()).await.unwrap();
        let request = loopback_client().unwrap().get(format!("{front}quote/1"));
        request.header("x-api-key", "ada").send().await.unwrap();
        shop.close(secs(60)).await.unwrap();
    })
    .await;
}

#[cfg(unix)]
#[tokio::test]
async fn crawl_retries_only_what_is_transient() {
    assert_retries_only_what_is_transient(async |url| {
        let crawl = move || super::running::Running::start("crawl", &[url.as_str()]).output();
        tokio::task::spawn_blocking(crawl).await.unwrap();
    })
    .await;
}
