//! A client that keeps to an account's requests and tokens a minute.

use anyhow::Context;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::{
    Options,
    http::ClientPolicy,
    layer::{RateLimitLayer, SharedQuota},
};

use crate::api::{MINUTE, REQUESTS, TOKENS};

/// The most that a reply may cost.
const ESTIMATE: u32 = 2000;

pub struct Client {
    http: ClientWithMiddleware,
    quota: RateLimitLayer,
}

impl Client {
    /// With a Redis, all clients that use it have one quota.
    pub fn new(http: reqwest::Client, redis: Option<&str>) -> anyhow::Result<Self> {
        // The burst comes on top of the rate, so the two together must fit in the API's minute.
        let limit = |per_minute: u32, name| {
            let limit =
                RateLimitLayer::new(per_minute * 95 / 100, MINUTE).burst(per_minute * 3 / 100);
            anyhow::Ok(match redis {
                Some(url) => limit.shared(SharedQuota::redis(url, name)?.fallback(0.3)),
                None => limit,
            })
        };
        let quota =
            limit(REQUESTS, "example-requests")?.and(limit(TOKENS, "example-tokens")?.weighted());
        let policy = ClientPolicy::default().rate_limit(quota.clone());
        Ok(Self { http: ClientBuilder::new(http).with(policy).build(), quota })
    }

    pub async fn chat(&self, url: &str, prompt: &'static str) -> anyhow::Result<String> {
        let request =
            self.http.post(url).body(prompt).with_extension(Options::new().cost(ESTIMATE));
        let reply = request.send().await?.error_for_status()?.text().await?;

        let (words, used) = reply.rsplit_once("used: ").context("the reply was cut short")?;
        let used: u32 = used.trim().parse()?;
        if used > ESTIMATE {
            self.quota.charge(used - ESTIMATE);
        } else {
            self.quota.refund(ESTIMATE - used);
        }
        Ok(words.to_owned())
    }
}
