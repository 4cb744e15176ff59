use std::{net::SocketAddr, path::Path};
use axum::extract::{ConnectInfo, Request};
use axum::{Router, http::request::Parts, middleware::map_request, routing::get};
use taskwright::Options;
use taskwright::http::{ServerConfig, ServerPolicy, client_ip};

#[derive(Clone)]
struct Account {
    id: u64,
    plan: String,
}

/// Stands in for your database.
async fn authenticate(mut request: Request) -> Request {
    let (id, plan) = match request.headers().get("x-api-key") {
        Some(key) if key == "ada" => (1, "free"),
        Some(key) if key == "bob" => (2, "pro"),
        _ => return request,
    };
    request.extensions_mut().insert(Account { id, plan: plan.to_owned() });
    request
}

/// A client is its account, or else its address.
fn client_of(request: &Parts) -> Options {
    if let Some(account) = request.extensions.get::<Account>() {
        return Options::new().key(account.id);
    }
    let ConnectInfo::<SocketAddr>(peer) = request.extensions.get().expect("see `serve`");
    Options::new().key(client_ip(peer.ip(), &request.headers, 0)) // no proxy is in front
}

/// To apply a changed file, call `policy.reload(settings(file)?)?` on any clone.
fn settings(file: &Path) -> anyhow::Result<ServerConfig> {
    Ok(toml::from_str(&std::fs::read_to_string(file)?)?)
}

fn policy(file: &Path) -> anyhow::Result<ServerPolicy> {
    let policy = ServerPolicy::new("api", settings(file)?, client_of)?;
    Ok(policy.plan(|request| Some(request.extensions.get::<Account>()?.plan.clone())))
}

async fn serve(listener: tokio::net::TcpListener, routes: Router, policy: ServerPolicy) -> std::io::Result<()> {
    let app = routes
        .layer(policy)
        .layer(map_request(authenticate)) // the layer that is added last runs first
        .route("/health", get("ok")); // a route that is added afterwards has no limits
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await
}
