use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::http::ClientPolicy;

fn api_client(http: reqwest::Client) -> ClientWithMiddleware {
    ClientBuilder::new(http).with(ClientPolicy::default()).build()
}

async fn page(http: &ClientWithMiddleware, url: &str) -> anyhow::Result<String> {
    Ok(http.get(url).send().await?.error_for_status()?.text().await?)
}
