//! `ClientPolicy`, one rule at a time. `tests/upstreams` has it in whole worlds.

mod bodies;
mod limits;
mod outages;
mod reload;
mod retries;

use reqwest::Response;
use reqwest_middleware::{ClientWithMiddleware, Error};
use taskwright::{
    Fault,
    http::{Attempts, ClientConfig, ClientPolicy, fault},
};

/// No request reaches these.
const URL: &str = "http://127.0.0.1/";
const HOST: &str = "127.0.0.1:80";
const OTHER_URL: &str = "http://127.0.0.1:81/";

fn config(toml: &str) -> ClientConfig {
    toml::from_str(toml).unwrap()
}

fn policy(toml: &str) -> ClientPolicy {
    ClientPolicy::new("api", config(toml)).unwrap()
}

/// The status and the number of attempts, or the fault.
type Summary = Result<(u16, u32), Fault>;

fn summary(outcome: Result<Response, Error>) -> Summary {
    let response = outcome.map_err(|error| fault(&error).expect("a fault").clone())?;
    Ok((response.status().as_u16(), response.extensions().get::<Attempts>().unwrap().get()))
}

async fn get(http: &ClientWithMiddleware, url: &str) -> Summary {
    summary(http.get(url).send().await)
}

async fn get_many(http: &ClientWithMiddleware, calls: usize) -> Vec<Summary> {
    futures::future::join_all((0..calls).map(|_| get(http, URL))).await
}
