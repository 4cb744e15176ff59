//! Asks Redis who runs a scheduled time, and keeps track of Redis's clock.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use redis::Cmd;

use crate::{
    redis_client::{self, Connection, Failure, Script, SharedQuota},
    time::WallClock,
};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("claim.lua")));

/// A claim is kept for so long beyond its schedule's period. A process whose schedule begins with a
/// time in the past then still finds that it has run, even if that was a year ago.
const KEEP_FOR: Duration = Duration::from_secs(400 * 86_400);

/// Keeps an expiry within what Redis accepts.
const LONGEST_PERIOD: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(super) struct Claims {
    quota: Arc<SharedQuota>,
    connection: Arc<Connection>,
    keep_for: Duration,
    local_clock: WallClock,
    /// The last reading of Redis's clock, and that of the local one at the same time.
    last_reading: Option<(SystemTime, SystemTime)>,
}

pub(super) struct Claim {
    /// Whether this process is to run the time.
    pub(super) is_won: bool,
    /// The latest run of any process covers the scheduled times up to this one.
    pub(super) served_until: SystemTime,
}

impl Claims {
    /// `period` is 0 if the schedule has none.
    pub(super) fn new(quota: Arc<SharedQuota>, period: Duration) -> Self {
        Self {
            connection: Connection::to(&quota.endpoint),
            quota,
            keep_for: KEEP_FOR + period.min(LONGEST_PERIOD),
            local_clock: WallClock::new(),
            last_reading: None,
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.quota.name
    }

    /// Estimates the time on Redis's clock. Until Redis has replied, that is the local time.
    pub(super) fn now(&self) -> SystemTime {
        let local = self.local_clock.now();
        let Some((in_redis, local_then)) = self.last_reading else { return local };
        in_redis + local.duration_since(local_then).unwrap_or_default()
    }

    /// Reads Redis's clock, and claims nothing.
    pub(super) async fn read_clock(&mut self) -> Result<(), Failure> {
        // Every claim covers the start of 1970, and no claim has the token 0.
        self.claim(UNIX_EPOCH, 0).await.map(drop)
    }

    /// Claims `time` if it has come and no run has covered it. To ask again after a failure, use the
    /// same `token`.
    pub(super) async fn claim(&mut self, time: SystemTime, token: u64) -> Result<Claim, Failure> {
        let micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().div_ceil(1000);
        let (quota, keep_millis) = (Arc::clone(&self.quota), self.keep_for.as_millis());
        let add_arguments = move |command: &mut Cmd, topology| {
            command.arg(1).arg(quota.key_prefix(topology) + "schedule");
            command.arg(micros).arg(token).arg(keep_millis);
        };
        let connection = Arc::clone(&self.connection);
        let reply = redis_client::spawn(async move {
            let reply = connection.invoke::<(bool, u64, u64)>(&SCRIPT, add_arguments).await;
            reply.inspect_err(|_| connection.reconnect())
        });
        let (is_won, now, claimed_at) = reply.await.expect("nothing in that task panics")?;
        let as_time = |micros| UNIX_EPOCH + Duration::from_micros(micros);
        self.last_reading = Some((as_time(now), self.local_clock.now()));
        Ok(Claim { is_won, served_until: as_time(claimed_at) })
    }
}
