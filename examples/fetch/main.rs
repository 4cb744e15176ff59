//! Fetches URLs through timeout, retry and throttle. Ctrl-C stops it in order.
//!
//! Each argument is a URL, or a file with one on each line, in UTF-8 or in UTF-16 with a byte-order
//! mark. Without any, it fetches a site of its own on loopback.

mod fetcher;
mod list;
mod site;
#[path = "../support/mod.rs"]
mod support;

use std::{ffi::OsString, path::Path, time::Duration};

use anyhow::anyhow;
use fetcher::{Target, fetcher};
use futures::{StreamExt, stream::FuturesUnordered};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let (urls, web) = if arguments.is_empty() {
        (own_site().await?, fetcher(support::loopback_client()?, Duration::from_secs(1)))
    } else {
        (read_urls(arguments)?, fetcher(support::client()?, Duration::from_secs(10)))
    };

    let (stop, stopping) = (support::stop_signal()?, web.clone());
    tokio::spawn(async move {
        stop.await;
        eprintln!("stopping: what has not finished is cancelled");
        stopping.shutdown().await;
    });

    let total = urls.len();
    let fetch = |url| {
        let target = Target::new(url);
        let page = web.submit(target.clone());
        async move { (page.await, target) }
    };
    let mut fetches: FuturesUnordered<_> = urls.into_iter().map(fetch).collect();
    let mut fetched = 0;
    while let Some((outcome, target)) = fetches.next().await {
        fetched += usize::from(outcome.is_ok());
        let outcome = match outcome {
            Ok(size) => format!("{size} bytes"),
            Err(error) => format!("{:#}", anyhow::Error::from(error)),
        };
        let done = total - fetches.len();
        println!("[{done}/{total}] {}: {outcome} (attempts: {})", target.url, target.attempts());
    }
    web.shutdown().await;
    println!("fetched {fetched} of {total}");
    Ok(())
}

async fn own_site() -> anyhow::Result<Vec<String>> {
    let site = support::serve(site::router(Default::default())).await?;
    let healthy = (1..=6).map(|n| format!("healthy/{n}"));
    let paths = healthy.chain(["flaky", "slow", "missing"].map(String::from));
    Ok(paths.map(|path| format!("{site}{path}")).chain(["not a url".to_owned()]).collect())
}

fn read_urls(arguments: Vec<OsString>) -> anyhow::Result<Vec<String>> {
    let mut urls = Vec::new();
    for argument in arguments {
        if Path::new(&argument).is_file() {
            urls.extend(list::read(argument.as_ref())?);
        } else {
            urls.push(argument.into_string().map_err(|url| anyhow!("{url:?} is not UTF-8"))?);
        }
    }
    Ok(urls)
}
