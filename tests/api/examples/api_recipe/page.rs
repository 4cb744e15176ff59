use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::http::{ClientConfig, ClientPolicy};

fn api_client(http: reqwest::Client) -> anyhow::Result<ClientWithMiddleware> {
    let mut config = ClientConfig::default();
    config.rate = Some("10/s".parse()?); // only if you know the API's limit
    Ok(ClientBuilder::new(http).with(ClientPolicy::new("api", config)?).build())
}

async fn page(http: &ClientWithMiddleware, url: &str) -> anyhow::Result<String> {
    Ok(http.get(url).send().await?.error_for_status()?.text().await?)
}
