//! The connection to Redis, its scripts and keys, and whether it works.

use std::{
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, FromRedisValue, RedisResult, Script, ScriptInvocation,
    aio::MultiplexedConnection,
};
use tokio::{
    runtime::{Builder, Runtime},
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::{HORIZON, LEASE, LONGEST_GAP, LONGEST_ROUND_TRIP, PROBE_EVERY, SharedQuota};
use crate::{Key, admission::rate::rates::Rate, util::emit};

static TOKENS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("tokens.lua")));

/// Makes a pause longer, or ends it if the time is negative.
static PAUSE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local millis = tonumber(ARGV[1])
        if millis < 0 then redis.call('DEL', KEYS[1])
        elseif millis > math.max(0, redis.call('PTTL', KEYS[1])) then
          redis.call('SET', KEYS[1], '', 'PX', ARGV[1])
        end",
    )
});

/// So that even a pause for ever expires.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 86_400);

/// A probe may take longer to connect than a call can wait, as over TLS to another region.
const LONGEST_CONNECT: Duration = Duration::from_secs(2);

/// So that the process's own backlog is not taken for a slow Redis.
const MOST_IN_FLIGHT: usize = 128;

/// Runs `task` on one thread that runs no user's code, so that a busy or paused runtime is not
/// taken for a slow Redis, and the connection outlives any one runtime.
pub(super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).thread_name("taskwright-redis").enable_all();
        builder.build().expect("taskwright could not start its thread for Redis")
    });
    RUNTIME.spawn(task);
}

pub(in super::super) struct Link {
    pub(super) quota: SharedQuota,
    /// Tells its claims from those of other processes.
    id: u64,
    connection: Mutex<Option<MultiplexedConnection>>,
    in_flight: Semaphore,
    round_trip_micros: AtomicU32,
    is_down: AtomicBool,
}

/// What one bucket has to say to Redis.
pub(super) struct Entry {
    pub(super) link: Arc<Link>,
    pub(super) key: Option<Key>,
    pub(super) rate: Rate,
    pub(super) is_per_key: bool,
    /// Charges less refunds.
    pub(super) settled: i64,
    pub(super) demand: Option<Demand>,
}

#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// For each call.
    pub(super) tokens: u32,
    pub(super) waiting: u64,
    /// The calls that wait, or are likely to come before a lease ends.
    pub(super) wanted: u64,
}

/// What Redis says of one bucket.
pub(super) struct Reply {
    /// Those whose tokens are granted.
    pub(super) calls: u64,
    pub(super) wait: Duration,
    pub(super) full_in: Duration,
}

/// One atomic step for all `entries`, which are in one Redis. `None` if that has failed.
///
/// The process claims a turn if that is at most `patience` away.
pub(super) async fn exchange(entries: &[Entry], patience: Duration) -> Option<Vec<Reply>> {
    let link = &entries[0].link;
    let _permit = link.in_flight.acquire().await.ok()?;
    if link.is_down() {
        return None;
    }
    let mut script = link.tokens_script(patience);
    for Entry { link, key, rate, is_per_key, settled, demand } in entries {
        let key = key_name(key.as_ref());
        script.key(link.key(&format!("tokens:{key}"))).key(link.key(&format!("pause:{key}")));
        script.key(link.key("pause")).arg(micros(rate.interval)).arg(rate.burst.unwrap_or(0));
        script
            .arg(settled)
            .arg(demand.map_or(-1, |demand| i64::from(demand.tokens)))
            .arg(is_per_key);
        script.arg(demand.map_or((0, 0), |demand| (demand.waiting, demand.wanted)));
    }
    let began = Instant::now();
    let replies = link.invoke::<Vec<(u64, u64, u64)>>(&script).await;
    let replies = replies.inspect_err(|cause| entries.iter().for_each(|it| it.link.fail(cause)));
    replies.iter().for_each(|_| link.note_round_trip(began.elapsed()));
    let reply = |(calls, wait, full_in)| Reply {
        calls,
        wait: Duration::from_micros(wait),
        full_in: Duration::from_micros(full_in),
    };
    Some(replies.ok()?.into_iter().map(reply).collect())
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

/// It comes last in a key of Redis, so no text can pass for another.
fn key_name(key: Option<&Key>) -> String {
    key.map_or("none".to_owned(), |key| {
        format!("{}:{key}", if key.is_text() { "text" } else { "id" })
    })
}

impl Link {
    pub(super) fn new(quota: SharedQuota) -> Arc<Self> {
        let (connection, is_down) = (Mutex::new(None), AtomicBool::new(false));
        let (in_flight, round_trip_micros) = (Semaphore::new(MOST_IN_FLIGHT), AtomicU32::new(0));
        Arc::new(Self {
            quota,
            id: fastrand::u64(..),
            connection,
            in_flight,
            round_trip_micros,
            is_down,
        })
    }

    pub(super) fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip_micros.load(Ordering::Relaxed).into())
    }

    /// It rises only step by step, so that one slow answer does not enlarge the leases.
    fn note_round_trip(&self, took: Duration) {
        let usual = took.min(2 * self.round_trip() + Duration::from_millis(1));
        self.round_trip_micros.store(usual.as_micros() as u32, Ordering::Relaxed);
    }

    pub(in super::super) fn pause(self: &Arc<Self>, duration: Duration) {
        self.set_pause("pause", Some(duration));
    }

    /// `None` ends the key's pause.
    pub(in super::super) fn pause_key(
        self: &Arc<Self>,
        key: Option<&Key>,
        duration: Option<Duration>,
    ) {
        self.set_pause(&format!("pause:{}", key_name(key)), duration);
    }

    fn set_pause(self: &Arc<Self>, what: &str, duration: Option<Duration>) {
        let millis = duration.map_or(-1, |duration| duration.min(LONGEST_PAUSE).as_millis() as i64);
        let (link, mut script) = (Arc::clone(self), PAUSE.key(self.key(what)));
        if !link.is_down() {
            spawn(async move {
                _ = link.invoke::<()>(script.arg(millis)).await.map_err(|cause| link.fail(&cause))
            });
        }
    }

    /// The length keeps one name from passing for another.
    fn key(&self, what: &str) -> String {
        format!("taskwright:v1:{}:{}:{what}", self.quota.name.len(), self.quota.name)
    }

    fn tokens_script(&self, patience: Duration) -> ScriptInvocation<'static> {
        let mut script = TOKENS.arg(self.id);
        let lease = LEASE.max(2 * self.round_trip());
        script.arg(&[patience, lease, HORIZON - LEASE + lease, LONGEST_GAP].map(micros));
        script
    }

    /// The error is the cause.
    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, String> {
        let once = async || script.invoke_async(&mut self.connect().await?).await;
        let twice = async {
            match once().await {
                // Redis, or a proxy before it, closes connections that are idle.
                Err(error) if error.is_connection_dropped() => {
                    *self.connection.lock().await = None;
                    once().await
                }
                outcome => outcome,
            }
        };
        let outcome = timeout(LONGEST_ROUND_TRIP, twice).await;
        let outcome = outcome.map_err(|_| format!("no answer in {LONGEST_ROUND_TRIP:?}"))?;
        outcome.map_err(|error| error.to_string())
    }

    async fn connect(&self) -> RedisResult<MultiplexedConnection> {
        let mut connection = self.connection.lock().await;
        if let Some(connection) = &*connection {
            return Ok(connection.clone());
        }
        let config = AsyncConnectionConfig::new().set_connection_timeout(Some(LONGEST_CONNECT));
        let new = self.quota.client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(connection.insert(new).clone())
    }

    fn fail(self: &Arc<Self>, cause: &str) {
        if !self.is_down.swap(true, Ordering::Relaxed) {
            let (quota, share) = (&*self.quota.name, self.quota.share());
            emit!(warn, quota, share, cause, "Redis failed; going on at a share of the quota");
            spawn(Self::probe(Arc::downgrade(self)));
        }
    }

    /// Until Redis works, or the limit is gone.
    async fn probe(link: Weak<Self>) {
        loop {
            sleep(PROBE_EVERY).await;
            let Some(link) = link.upgrade() else { return };
            *link.connection.lock().await = None;
            // A charge on a key of its own, since a Redis that is full or read-only answers a ping.
            let mut script = link.tokens_script(Duration::ZERO);
            script
                .key(&["probe", "pause", "pause"].map(|what| link.key(what)))
                .arg(&[1, 0, 1, -1, 0, 0, 0]);
            if link.connect().await.is_ok() && link.invoke::<()>(&script).await.is_ok() {
                link.is_down.store(false, Ordering::Relaxed);
                return emit!(
                    info,
                    quota = &*link.quota.name,
                    "Redis is back; sharing the quota again"
                );
            }
        }
    }
}
