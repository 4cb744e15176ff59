use std::{collections::HashMap, net::SocketAddr, path::Path, sync::Arc};
use axum::{extract::ConnectInfo, http::request::Parts};
use taskwright::Options;
use taskwright::http::{ServerConfig, ServerPolicy, client_ip};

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
    let ConnectInfo::<SocketAddr>(peer) = request.extensions.get().expect("served with connect info");
    Options::new().key(client_ip(peer.ip(), &request.headers, 1)) // 1 proxy is in front
}

/// To apply a changed file, call `policy.reload(settings(file)?)?` on any clone.
fn settings(file: &Path) -> anyhow::Result<ServerConfig> {
    Ok(toml::from_str(&std::fs::read_to_string(file)?)?)
}

fn policy(file: &Path, accounts: &Accounts) -> anyhow::Result<ServerPolicy> {
    let (keys, plans) = (accounts.clone(), accounts.clone());
    let policy = ServerPolicy::new("api", settings(file)?, move |request| client_of(&keys, request))?;
    Ok(policy.plan(move |request| Some(account(&plans, request)?.1.clone())))
}
