//! One established connection, to a single server or to all the nodes of a cluster.

use std::{collections::HashMap, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    RedisConnectionInfo, RedisError, RedisResult, ServerErrorKind, TlsMode, Value,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    sentinel::{Sentinel, SentinelNodeConnectionInfo},
};
use tokio::time::Instant;
use url::Url;

use super::endpoint::{Endpoint, connection_info, tcp_settings};

/// Decides the names of keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topology {
    Single,
    /// The keys of one script must be in one slot.
    Cluster,
}

pub(super) struct Session {
    transport: Transport,
    pub(super) topology: Topology,
    /// What the first command took.
    pub(super) first_round_trip: Duration,
}

enum Transport {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Session {
    /// Connects. The caller limits the time.
    pub(super) async fn open(endpoint: &Endpoint) -> RedisResult<Self> {
        let client = match endpoint {
            Endpoint::Url(url) => Client::open(prepare(url)?)?,
            Endpoint::Sentinel { urls, master } => find_primary(urls, master).await?,
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut single = client.get_multiplexed_async_connection_with_config(&config).await?;
        let began = Instant::now();
        let topology = find_topology(&mut single).await?;
        let first_round_trip = began.elapsed();
        let transport = match topology {
            Topology::Single => Transport::Single(single),
            Topology::Cluster => open_cluster(client.get_connection_info(), single).await?,
        };
        Ok(Self { transport, topology, first_round_trip })
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match &self.transport {
            Transport::Single(connection) => command.query_async(&mut connection.clone()).await,
            Transport::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }

    /// Returns the `maxmemory-policy` of a node that deletes our keys once its memory is full.
    ///
    /// Every policy but `noeviction` does, since all our keys have an expiry.
    pub(super) async fn eviction_policy(&self) -> Option<String> {
        // `CONFIG GET` would say the same, but managed services turn that off.
        let reply: Value = self.query(redis::cmd("INFO").arg("memory")).await.ok()?;
        let nodes = match self.transport {
            Transport::Single(_) => vec![redis::from_redis_value::<String>(reply).ok()?],
            Transport::Cluster(_) => {
                let by_address: HashMap<String, String> = redis::from_redis_value(reply).ok()?;
                by_address.into_values().collect()
            }
        };
        nodes.iter().find_map(|info| {
            let field = |prefix| info.lines().find_map(|line| line.strip_prefix(prefix));
            let policy = field("maxmemory_policy:")?;
            (field("maxmemory:")? != "0" && policy != "noeviction").then(|| policy.to_owned())
        })
    }
}

/// Returns the settings for `url`, and makes sure that TLS can be used if it asks for that.
fn prepare(url: &Url) -> RedisResult<ConnectionInfo> {
    let info = connection_info(url)?;
    // The `redis` crate uses the default provider of the process. rustls panics if there is none and
    // two are compiled in. A provider that the program has installed
    // stays, which is the error that is ignored here.
    #[cfg(feature = "redis-tls")]
    if tls_mode(&info).is_some() {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    Ok(info)
}

fn tls_mode(info: &ConnectionInfo) -> Option<TlsMode> {
    match info.addr() {
        ConnectionAddr::TcpTls { insecure: true, .. } => Some(TlsMode::Insecure),
        ConnectionAddr::TcpTls { .. } => Some(TlsMode::Secure),
        _ => None,
    }
}

/// Finds out whether the server is part of a cluster, by naming two keys in different slots.
///
/// Unlike `INFO` or `CLUSTER`, this needs no permission that a single server would not need. No script
/// has this hash, so nothing runs.
async fn find_topology(connection: &mut MultiplexedConnection) -> RedisResult<Topology> {
    let mut command = redis::cmd("EVALSHA");
    command.arg("0".repeat(40)).arg(2).arg(&["taskwright:v1:a", "taskwright:v1:b"]);
    let Err(error) = command.exec_async(connection).await else { return Ok(Topology::Single) };
    match error.code() {
        Some("CROSSSLOT" | "CLUSTERDOWN" | "MOVED") => Ok(Topology::Cluster),
        // Any other error of the server shows again at the first script, if it matters.
        Some(_) => Ok(Topology::Single),
        None => Err(error),
    }
}

async fn open_cluster(
    node: &ConnectionInfo,
    mut single: MultiplexedConnection,
) -> RedisResult<Transport> {
    match redis::cmd("CLUSTER").arg("SLOTS").exec_async(&mut single).await {
        Ok(()) => {}
        // A proxy in front of the shards has the rules of a cluster, but routes commands itself.
        Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::ResponseError) => {
            return Ok(Transport::Single(single));
        }
        Err(error) => return Err(error),
    }
    // The retries are for redirects. By default the client would keep trying a dead node for minutes.
    let builder = ClusterClient::builder([node.clone()]).retries(3).min_retry_wait(1);
    let client = builder.max_retry_wait(5).tcp_settings(tcp_settings()).build()?;
    client.get_async_connection().await.map(Transport::Cluster)
}

/// Asks the Sentinels where the primary is now.
async fn find_primary(urls: &[Url], master: &str) -> RedisResult<Client> {
    let sentinels = urls.iter().map(prepare).collect::<RedisResult<Vec<_>>>()?;
    let settings = sentinels[0].redis_settings().clone();
    let mut primary = SentinelNodeConnectionInfo::default()
        .set_redis_connection_info(settings.clone())
        .set_tcp_settings(tcp_settings());
    if let Some(mode) = tls_mode(&sentinels[0]) {
        primary = primary.set_tls_mode(mode);
    }
    let ask = async |settings: RedisConnectionInfo| {
        let sentinels = sentinels.iter().map(|it| it.clone().set_redis_settings(settings.clone()));
        Sentinel::build(sentinels.collect())?.async_master_for(master, Some(&primary)).await
    };
    // Sentinels often have no password although the primary has one, and then they refuse any. They
    // have no databases either.
    let needs_password = |error: &RedisError| error.code() == Some("NOAUTH");
    match ask(RedisConnectionInfo::default()).await {
        Err(error) if needs_password(&error) => ask(settings.set_db(0)).await,
        found => found,
    }
}
