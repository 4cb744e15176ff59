//! A metastable failure (Bronson et al., HotOS 2021) over loopback HTTP: `overload [CHART.svg]`.
//!
//! A server with little to spare stops for a while. When it is back, retries and requests that
//! nobody waits for any more can keep it overloaded for good. Three clients meet that, each with a
//! server of its own. It takes a minute, prints a table and draws `overload.svg`.

mod chart;
mod clients;
mod http;
mod load;
#[cfg(unix)]
mod open_files;
mod report;
mod scenario;
mod server;
#[path = "../support/mod.rs"]
mod support;

use std::{env, fs, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use futures::future::{join, join_all};
use tokio::{sync::mpsc, time::Instant};

use self::{http::Http, load::Run};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let path = chart_path()?;
    #[cfg(unix)]
    open_files::raise_limit()?;
    let cannot_write = || format!("cannot write the chart to {}", path.display());
    // Finds a bad path now, and keeps an earlier chart until there is a new one.
    fs::File::options().append(true).create(true).open(&path).with_context(cannot_write)?;

    let arrivals = load::arrivals();
    let runs = compare(&arrivals).await?;

    let offered = load::per_second(arrivals);
    report::print_table(&offered, &runs);
    fs::write(&path, chart::draw(&offered, &runs)?).with_context(cannot_write)?;
    println!("\nDrew {}", path.display());
    Ok(())
}

fn chart_path() -> anyhow::Result<PathBuf> {
    let mut args = env::args_os().skip(1);
    let path = args.next().unwrap_or("overload.svg".into());
    let is_flag = path.as_encoded_bytes().starts_with(b"-");
    ensure!(!is_flag && args.next().is_none(), "usage: overload [CHART.svg]");
    Ok(path.into())
}

/// Offers the same load to every client at the same time.
async fn compare(arrivals: &[Duration]) -> anyhow::Result<Vec<Run>> {
    let (errors, mut first_error) = mpsc::channel(1);
    let start = Instant::now();
    let connect = async || Http::new(server::serve(start).await?, errors.clone());
    let clients = [
        clients::plain(connect().await?),
        clients::resilience(connect().await?)?,
        clients::taskwright(connect().await?),
    ];
    let runs: Vec<_> = clients.iter().map(Run::new).collect();
    let load = clients.iter().zip(&runs).map(|(client, run)| run.offer(client, arrivals, start));
    tokio::select! {
        _ = join(join_all(load), report::show_progress(&runs, start)) => Ok(runs),
        Some(error) = first_error.recv() => Err(error).context(
            "a connection failed, which would spoil the figures; are files or ports used up?",
        ),
    }
}
