//! Who may ask how often. The numbers are in a file.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::Context;
use axum::{extract::ConnectInfo, http::request::Parts};
use taskwright::{
    Options,
    http::{ServerConfig, ServerPolicy, client_ip},
};

/// The API keys and their plans. A real service has them in a database.
const ACCOUNTS: [(&str, &str); 4] =
    [("ada", "free"), ("bob", "free"), ("cy", "pro"), ("di", "pro")];

#[derive(Clone)]
pub struct Limits {
    pub policy: ServerPolicy,
    file: PathBuf,
}

impl Limits {
    pub fn load(file: PathBuf) -> anyhow::Result<Self> {
        let policy = ServerPolicy::new("http", read(&file)?, client_of)?;
        Ok(Self { policy: policy.plan(|request| Some(account(request)?.1.to_owned())), file })
    }

    /// If this fails, the old settings stay.
    pub fn reload(&self) -> anyhow::Result<()> {
        Ok(self.policy.reload(read(&self.file)?)?)
    }
}

fn read(file: &Path) -> anyhow::Result<ServerConfig> {
    let parse = || anyhow::Ok(toml::from_str(&std::fs::read_to_string(file)?)?);
    parse().with_context(|| format!("cannot read {}", file.display()))
}

fn account(request: &Parts) -> Option<(&'static str, &'static str)> {
    let api_key = request.headers.get("x-api-key")?;
    ACCOUNTS.into_iter().find(|(known, _)| api_key == known)
}

/// Only a valid API key counts, or a client could make up a new one for each request.
fn client_of(request: &Parts) -> Options {
    if let Some((api_key, _)) = account(request) {
        return Options::new().key(api_key);
    }
    let ConnectInfo::<SocketAddr>(peer) = request.extensions.get().expect("`main` asks for it");
    // There is no proxy in front of this server.
    Options::new().key(client_ip(peer.ip(), &request.headers, 0))
}
