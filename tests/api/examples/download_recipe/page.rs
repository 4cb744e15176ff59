use reqwest::{Client, Error, StatusCode, header::{ACCEPT_ENCODING, RANGE}};
use taskwright::{Backoff, Options, layer::ThrottleLayer};

async fn download(http: &Client, url: &str, slots: &ThrottleLayer) -> anyhow::Result<Vec<u8>> {
    let _permit = slots.acquire(Options::new()).await?;
    let is_transient = |e: &Error| e.status().map_or(!e.is_builder(), |s| s.is_server_error() || s == 429);
    let (mut bytes, mut retries) = (Vec::new(), Backoff::default().when(is_transient).start());
    loop {
        let mut request = http.get(url).header(ACCEPT_ENCODING, "identity");
        if !bytes.is_empty() { request = request.header(RANGE, format!("bytes={}-", bytes.len())) }
        let rest = async {
            let mut response = request.send().await?.error_for_status()?;
            let is_resumed = response.status() == StatusCode::PARTIAL_CONTENT;
            if !is_resumed { bytes.clear() }
            while let Some(chunk) = response.chunk().await? {
                bytes.extend_from_slice(&chunk);
                if is_resumed { retries.reset() } // progress earns new attempts
            }
            Ok(())
        };
        let Err(error) = rest.await else { return Ok(bytes) };
        retries.after(error).await?;
    }
}
