//! Where Redis is, as the user has said.

use std::{fmt, io};

use redis::{ConnectionInfo, IntoConnectionInfo, RedisResult, io::tcp::TcpSettings};
use url::Url;

/// It has no `Debug`, since a URL may hold a password.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Endpoint {
    /// One server, or any node of a cluster.
    Url(Url),
    /// The primary that these Sentinels know by the name `master`.
    Sentinel { urls: Vec<Url>, master: String },
}

impl Endpoint {
    pub(super) fn url(url: &str) -> io::Result<Self> {
        parse(url).map(Self::Url)
    }

    pub(super) fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        master: String,
    ) -> io::Result<Self> {
        let urls = urls.into_iter().map(|url| parse(url.as_ref()));
        let urls = urls.collect::<io::Result<Vec<_>>>()?;
        let first = urls.first().ok_or_else(|| invalid("at least one Sentinel is needed"))?;
        // The primary is reached with the settings of the first URL, so the others must not say
        // something else.
        let settings = |url| {
            let url: &Url = url;
            (url.scheme(), url.username(), url.password(), url.path().trim_matches('/'))
        };
        if urls.iter().any(|url| settings(url) != settings(first)) {
            return Err(invalid("the Sentinels' URLs may differ only in host and port"));
        }
        Ok(Self::Sentinel { urls, master })
    }
}

/// Checks all that can be checked without connecting.
fn parse(url: &str) -> io::Result<Url> {
    let url = Url::parse(url).map_err(invalid)?;
    if redis::parse_redis_url(url.as_str()).is_none() {
        return Err(invalid("it must begin with redis://, rediss:// or redis+unix://"));
    }
    match connection_info(&url) {
        Ok(_) => Ok(url),
        Err(error) if error.to_string().contains("TLS, the feature is not enabled") => {
            Err(invalid("for TLS, turn on taskwright's feature `redis-tls`"))
        }
        Err(error) => Err(invalid(error)),
    }
}

fn invalid(cause: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, format!("invalid Redis URL: {cause}"))
}

pub(super) fn connection_info(url: &Url) -> RedisResult<ConnectionInfo> {
    Ok(url.clone().into_connection_info()?.set_tcp_settings(tcp_settings()))
}

pub(super) fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}
