//! Puts limits on their fallback when Redis fails, and takes them off it when Redis is back.

use std::{
    mem,
    sync::{Arc, Weak},
    time::Duration,
};

use super::script::{self, Member, Operation};
use crate::{
    admission::rate::limit::{Limit, LimitState},
    redis_client::{self, Connection, Failure},
    telemetry::FallbackGauge,
    util::emit,
};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// After so many failed probes it connects anew, since the address may lead to another server by now.
const PROBES_PER_CONNECTION: u64 = 3;

/// Limits that have failed in one script.
struct Outage {
    connection: Arc<Connection>,
    /// All the limits of that script. They are probed together, since the fault may be just that.
    probed: Vec<Arc<Member>>,
    /// Those that were not on their fallback already.
    fallen_back: Vec<FallenBack>,
}

struct FallenBack {
    limit: Weak<Limit>,
    member: Arc<Member>,
    gauge: FallbackGauge,
}

/// Puts `limits` on their fallback until a probe succeeds.
pub(super) fn begin(connection: &Arc<Connection>, limits: &[&Arc<Limit>], failure: Failure) {
    let mut outage =
        Outage { connection: Arc::clone(connection), probed: Vec::new(), fallen_back: Vec::new() };
    for limit in limits {
        let (member, was_down) = set_down(limit, true);
        outage.probed.push(Arc::clone(&member));
        if !was_down {
            let gauge = FallbackGauge::raise(&member.quota.name);
            outage.fallen_back.push(FallenBack { limit: Arc::downgrade(limit), member, gauge });
        }
    }
    if !outage.fallen_back.is_empty() {
        outage.warn(&failure);
        redis_client::spawn(outage.probe_until_over(failure));
    }
}

impl Outage {
    fn warn(&self, Failure { cause, fix, .. }: &Failure) {
        for FallenBack { member, .. } in &self.fallen_back {
            let (quota, share) = (&*member.quota.name, member.quota.share());
            emit!(warn, quota, share, cause, fix, "Redis failed; going on at a share of the quota");
        }
    }

    /// Ends once Redis works, or the limits are gone. `logged` is the failure that was last logged.
    async fn probe_until_over(mut self, mut logged: Failure) {
        let probes = Vec::from_iter(self.probed.drain(..).map(Operation::Probe));
        for probes_sent in 1.. {
            tokio::time::sleep(PROBE_INTERVAL).await;
            self.fallen_back.retain(|it| it.limit.strong_count() > 0);
            if self.fallen_back.is_empty() {
                return;
            }
            let Err(failure) = script::run(&self.connection, &probes).await else { break };
            // A Redis that was unreachable may come back with a fault that needs an operator.
            if failure.fix.is_some() && failure.fix != logged.fix {
                self.warn(&failure);
                logged = failure;
            }
            self.fallen_back.iter().for_each(|it| it.gauge.keep_alive());
            if probes_sent % PROBES_PER_CONNECTION == 0 {
                self.connection.reconnect();
            }
        }
        for FallenBack { limit, member, gauge } in self.fallen_back {
            drop(gauge);
            if let Some(limit) = limit.upgrade() {
                set_down(&limit, false);
                emit!(info, quota = &*member.quota.name, "Redis is back; sharing the quota again");
            }
        }
    }
}

/// Switches between Redis and the local buckets. Returns the limit's member, and whether it was down.
///
/// A bucket keeps its debt as a time when Redis fails, which is the same part of the smaller burst.
/// When Redis is back, what was added since is scaled down, so a token of the fallback counts as one.
fn set_down(limit: &Limit, is_down: bool) -> (Arc<Member>, bool) {
    limit.locked(|LimitState { buckets, shared, .. }, now, wake_list| {
        let shared = shared.as_deref_mut().expect("only a shared limit has outages");
        let was_down = mem::replace(&mut shared.is_down, is_down);
        if was_down != is_down {
            // With a share of 0, only charges were added, and at the whole rate.
            let scale = Some(shared.member.quota.share()).filter(|it| *it > 0.0).unwrap_or(1.0);
            buckets.for_each(|key, bucket| {
                let full_at = bucket.full_at();
                let before = mem::replace(&mut bucket.lease().full_before_outage, full_at);
                if was_down && full_at > before.max(now) {
                    let added = full_at.since(before.max(now));
                    bucket.mirror(before.max(now) + added.mul_f64(scale));
                }
                shared.apply_new_settings(key, bucket, false, now, wake_list);
            });
        }
        (Arc::clone(&shared.member), was_down)
    })
}
