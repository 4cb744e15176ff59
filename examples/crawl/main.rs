//! A small crawler written with `Promise`: `crawl [URL [DEPTH [SECONDS]]]`.
//!
//! It follows links on the same host, with retries, a few pages at a time, and one deadline for
//! the whole crawl. Without a URL it crawls a site of its own on loopback.

mod site;
#[path = "../support/mod.rs"]
mod support;

use std::{collections::HashSet, time::Duration};

use anyhow::Context;
use reqwest::{Client, Url, header::CONTENT_TYPE};
use scraper::{Html, Selector};
use taskwright::{Backoff, Error, Promise, promise};
use tokio::time::Instant;

const AT_ONCE: usize = 8;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let (start, client, seconds) = match arguments.next() {
        Some(url) => {
            (url.parse().with_context(|| format!("bad URL {url:?}"))?, support::client()?, 30)
        }
        None => (support::serve(site::router()).await?, support::loopback_client()?, 2),
    };
    let mut number = |what, default: u32| {
        let parse = |text: String| text.parse().with_context(|| format!("bad {what} {text:?}"));
        arguments.next().map_or(Ok(default), parse)
    };
    let depth = number("DEPTH", 2)?;
    let deadline = Instant::now() + Duration::from_secs(number("SECONDS", seconds)?.into());

    let mut seen = HashSet::from([start.clone()]);
    let mut level: Vec<Url> = vec![start.clone()];
    for _ in 0..=depth {
        let found =
            promise::traverse_limited(level, AT_ONCE, |url| visit(&client, url, deadline)).await?;
        let same_host = |url: &Url| {
            url.host() == start.host()
                && url.port() == start.port()
                && url.scheme().starts_with("http")
        };
        level = found
            .into_iter()
            .flatten()
            .filter(same_host)
            .filter(|url| seen.insert(url.clone()))
            .collect();
        if level.is_empty() {
            break;
        }
    }
    Ok(())
}

/// Prints how a page went, and gives its links. A page that fails has none.
async fn visit(
    client: &Client,
    url: Url,
    deadline: Instant,
) -> Result<Vec<Url>, Error<reqwest::Error>> {
    let backoff = Backoff::default()
        .sleep(Duration::from_millis(100))
        .jitter(0.2)
        .when(support::is_transient);
    promise::retry(backoff, || links_of(client, url.clone()))
        .lift()
        .by(deadline)
        .respond(|outcome| match outcome {
            Ok(_) => println!("fetched    {url}"),
            Err(Error::Task(error)) => println!("failed     {url} ({error})"),
            Err(Error::Fault(_)) => println!("timed out  {url}"),
        })
        .handle(|_| Vec::new())
        .await
}

async fn links_of(client: &Client, url: Url) -> reqwest::Result<Vec<Url>> {
    let response = client.get(url).send().await?.error_for_status()?;
    let content_type = response.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    if !content_type.is_some_and(|value| value.contains("html")) {
        return Ok(Vec::new());
    }
    // Links are relative to where any redirects ended.
    let base = response.url().clone();
    let page = Html::parse_document(&response.text().await?);
    let anchors = Selector::parse("a[href]").expect("the selector is valid");
    let mut links: Vec<_> =
        page.select(&anchors).filter_map(|anchor| base.join(anchor.attr("href")?).ok()).collect();
    links.iter_mut().for_each(|link| link.set_fragment(None));
    Ok(links)
}
