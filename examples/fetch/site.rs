//! A site with healthy, flaky, slow and missing pages, which counts what it is asked.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, Uri},
};
use tokio::time::sleep;

#[derive(Default)]
pub struct Traffic {
    pub requests: HashMap<String, u32>,
    healthy_now: usize,
    pub healthy_peak: usize,
}

pub fn router(traffic: Arc<Mutex<Traffic>>) -> Router {
    Router::new().fallback(page).with_state(traffic)
}

async fn page(
    State(traffic): State<Arc<Mutex<Traffic>>>,
    uri: Uri,
) -> Result<&'static str, StatusCode> {
    let path = uri.path();
    let request = *traffic
        .lock()
        .unwrap()
        .requests
        .entry(path.to_owned())
        .and_modify(|n| *n += 1)
        .or_insert(1);
    match path.split('/').nth(1) {
        Some("healthy") => {
            {
                let mut traffic = traffic.lock().unwrap();
                traffic.healthy_now += 1;
                traffic.healthy_peak = traffic.healthy_peak.max(traffic.healthy_now);
            }
            sleep(Duration::from_millis(100)).await;
            traffic.lock().unwrap().healthy_now -= 1;
            Ok("all is well")
        }
        Some("flaky") if request < 3 => Err(StatusCode::SERVICE_UNAVAILABLE),
        Some("flaky") => Ok("third time lucky"),
        Some("slow") => {
            sleep(Duration::from_secs(3600)).await;
            Ok("too late")
        }
        _ => Err(StatusCode::NOT_FOUND),
    }
}
