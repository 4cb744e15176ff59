use std::time::Duration;

use axum::{Router, routing::get};
use taskwright::{http::ServerLayer, layer::ThrottleLayer};

fn main() {
    let limits = tower::ServiceBuilder::new().layer(ThrottleLayer::new(8)).timeout(Duration::from_secs(1));
    let _: Router = Router::new().route("/", get("hello")).layer(ServerLayer::new(limits));
}
