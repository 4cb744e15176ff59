//! The client, with settings from a file. Once it is built, all calls are ordinary reqwest.

use std::{path::PathBuf, time::Duration};

use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::http::ClientPolicy;
use tokio::{fs::read_to_string, time::sleep};

pub async fn client(http: reqwest::Client, file: PathBuf) -> anyhow::Result<ClientWithMiddleware> {
    let text = read_to_string(&file).await?;
    let policy = ClientPolicy::new("api", toml::from_str(&text)?)?;
    tokio::spawn(follow(policy.clone(), file, text));
    Ok(ClientBuilder::new(http).with(policy).build())
}

/// Applies each change of the file. After a bad one, the old settings stay.
async fn follow(policy: ClientPolicy, file: PathBuf, mut seen: String) {
    loop {
        sleep(Duration::from_millis(200)).await;
        // While an editor saves the file, it may be missing or empty for a moment.
        let text = read_to_string(&file).await.unwrap_or_default();
        if text.is_empty() || text == seen {
            continue;
        }
        let reload = || anyhow::Ok(policy.reload(toml::from_str(&text)?)?);
        match reload() {
            Ok(()) => println!("  the new settings apply"),
            Err(error) => println!("  the old settings stay: {error}"),
        }
        seen = text;
    }
}
