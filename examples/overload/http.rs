//! One attempt, the same under every client.

use anyhow::anyhow;
use reqwest::{Response, Url};
use tokio::sync::mpsc;

use crate::support;

#[derive(Clone)]
pub struct Http {
    client: reqwest::Client,
    url: Url,
    errors: mpsc::Sender<reqwest::Error>,
}

impl Http {
    /// The server is only ever slow, so an HTTP error is the machine's doing. It goes to `errors`,
    /// where no retry can hide it.
    pub fn new(url: Url, errors: mpsc::Sender<reqwest::Error>) -> anyhow::Result<Self> {
        Ok(Self { client: support::loopback_client()?, url, errors })
    }

    pub async fn get(self) -> anyhow::Result<()> {
        let response = self.client.get(self.url).send().await;
        response.and_then(Response::error_for_status).map(drop).map_err(|error| {
            // The first is enough.
            let _ = self.errors.try_send(error);
            anyhow!("the request failed")
        })
    }
}
