use std::{collections::HashMap, net::SocketAddr, path::Path, sync::Arc};
use axum::extract::{ConnectInfo, WebSocketUpgrade};
use axum::{Router, http::{StatusCode, request::Parts}, routing::get};
use taskwright::http::{ServerConfig, ServerPolicy, client_ip};
use taskwright::{Options, layer::ThrottleLayer};

/// The plan of each API key.
type Accounts = Arc<HashMap<String, String>>;

fn account<'a>(accounts: &'a Accounts, request: &Parts) -> Option<(&'a String, &'a String)> {
    accounts.get_key_value(request.headers.get("x-api-key")?.to_str().ok()?)
}

/// A client is its API key if that is valid, and otherwise its address.
fn client_of(accounts: &Accounts, request: &Parts) -> Options {
    if let Some((api_key, _)) = account(accounts, request) {
        return Options::new().key(api_key);
    }
    let ConnectInfo::<SocketAddr>(peer) = request.extensions.get().expect("see `serve`");
    Options::new().key(client_ip(peer.ip(), &request.headers, 1)) // 1 proxy is in front
}

/// To apply a changed file, call `policy.reload(settings(file)?)?`.
fn settings(file: &Path) -> anyhow::Result<ServerConfig> {
    Ok(toml::from_str(&std::fs::read_to_string(file)?)?)
}

fn policy(file: &Path, accounts: &Accounts) -> anyhow::Result<ServerPolicy> {
    let (keys, plans) = (accounts.clone(), accounts.clone());
    let policy = ServerPolicy::new("api", settings(file)?, move |request| client_of(&keys, request))?;
    Ok(policy.plan(move |request| Some(account(&plans, request)?.1.clone())))
}

/// A WebSocket outlives its request, so it holds a permit of its own.
fn with_chat(routes: Router, accounts: Accounts) -> Router {
    let sockets = ThrottleLayer::new(10_000).per_key(5);
    let chat = async move |request: Parts, upgrade: WebSocketUpgrade| {
        let permit = sockets.try_acquire(client_of(&accounts, &request));
        let permit = permit.map_err(|_| StatusCode::TOO_MANY_REQUESTS)?;
        Ok::<_, StatusCode>(upgrade.on_upgrade(async move |mut socket| {
            let _permit = permit;
            while let Some(Ok(message)) = socket.recv().await && socket.send(message).await.is_ok() {}
        }))
    };
    routes.route("/chat", get(chat))
}

async fn serve(listener: tokio::net::TcpListener, routes: Router, policy: ServerPolicy) -> std::io::Result<()> {
    let app = routes.layer(policy).route("/health", get("ok")); // a later route has no limits
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await
}
