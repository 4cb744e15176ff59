//! One established connection, to a single server or to all the nodes of a cluster.

use std::{
    collections::{HashMap, HashSet},
    pin::pin,
    time::Duration,
};

use futures::future::{Either, select, select_ok};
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
    /// Some nodes of a cluster, through which the next session can connect if the URL's node has died.
    other_nodes: Vec<ConnectionInfo>,
}

enum Transport {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Session {
    /// Connects. The caller limits the time.
    pub(super) async fn open(endpoint: &Endpoint, previous: Option<&Self>) -> RedisResult<Self> {
        let configured = match endpoint {
            Endpoint::Url(url) => prepare(url)?,
            Endpoint::Sentinel { urls, master } => find_primary(urls, master).await?,
        };
        let others = previous.map_or(&[][..], |previous| &previous.other_nodes);
        let (node, mut single) = connect_to_any(&configured, others).await?;
        let began = Instant::now();
        let topology = find_topology(&mut single).await?;
        let first_round_trip = began.elapsed();
        let (transport, other_nodes) = match topology {
            Topology::Single => (Transport::Single(single), Vec::new()),
            Topology::Cluster => open_cluster(node, single, first_round_trip).await?,
        };
        Ok(Self { transport, topology, first_round_trip, other_nodes })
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

/// Returns the first node that accepts a connection. If none does, it returns the error of the one that
/// the user has `configured`.
async fn connect_to_any<'a>(
    configured: &'a ConnectionInfo,
    others: &'a [ConnectionInfo],
) -> RedisResult<(&'a ConnectionInfo, MultiplexedConnection)> {
    let connect = |node: &'a ConnectionInfo| async move {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = Client::open(node.clone())?;
        Ok((node, client.get_multiplexed_async_connection_with_config(&config).await?))
    };
    if others.is_empty() {
        return connect(configured).await;
    }
    let any_other = select_ok(others.iter().map(|node| Box::pin(connect(node))));
    match select(pin!(connect(configured)), any_other).await {
        Either::Left((Ok(connected), _)) | Either::Right((Ok((connected, _)), _)) => Ok(connected),
        Either::Left((Err(error), any_other)) => any_other.await.map(|it| it.0).or(Err(error)),
        Either::Right((Err(_), configured)) => configured.await,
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

/// Returns the connection to the cluster that `node` belongs to, and some of its nodes.
async fn open_cluster(
    node: &ConnectionInfo,
    mut single: MultiplexedConnection,
    round_trip: Duration,
) -> RedisResult<(Transport, Vec<ConnectionInfo>)> {
    let slots = match redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut single).await {
        Ok(slots) => slots,
        // A proxy in front of the shards has the rules of a cluster, but routes commands itself.
        Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::ResponseError) => {
            return Ok((Transport::Single(single), Vec::new()));
        }
        Err(error) => return Err(error),
    };
    // The retries are for redirects. By default the client would keep trying a dead node for minutes.
    let builder = ClusterClient::builder([node.clone()]).retries(3).min_retry_wait(1);
    // While the client connects to one node, it sends nothing to the others. So it must not wait long
    // for one that is silent.
    let builder = builder.connection_timeout(Duration::from_millis(150) + 8 * round_trip);
    let client = builder.max_retry_wait(5).tcp_settings(tcp_settings()).build()?;
    Ok((Transport::Cluster(client.get_async_connection().await?), some_nodes(node, slots)))
}

/// Picks a few nodes from the reply to `CLUSTER SLOTS`, and gives them the other settings of `like`.
fn some_nodes(like: &ConnectionInfo, slots: Vec<Vec<Value>>) -> Vec<ConnectionInfo> {
    const MAX_NODES: usize = 4;
    // Each range has its first and last slot, and then its nodes. A node begins with its host and port.
    let nodes = slots.into_iter().flat_map(|range| range.into_iter().skip(2));
    let addresses = nodes.filter_map(|node| {
        let mut fields = node.into_sequence().ok()?.into_iter();
        let host: String = redis::from_redis_value(fields.next()?).ok()?;
        Some((host, redis::from_redis_value::<u16>(fields.next()?).ok()?))
    });
    // A node is listed for each of its ranges. The set's order also spreads processes over the nodes.
    let distinct = HashSet::<_>::from_iter(addresses);
    let with_address = |address| {
        let mut addr = like.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut addr
        {
            (*host, *port) = address;
        }
        like.clone().set_addr(addr)
    };
    distinct.into_iter().take(MAX_NODES).map(with_address).collect()
}

/// Asks the Sentinels where the primary is now.
async fn find_primary(urls: &[Url], master: &str) -> RedisResult<ConnectionInfo> {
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
    let client = match ask(RedisConnectionInfo::default()).await {
        Err(error) if needs_password(&error) => ask(settings.set_db(0)).await?,
        found => found?,
    };
    Ok(client.get_connection_info().clone())
}
