//! What the clones of a client policy share: the config, the hosts, and the layers for all of them.
//!
//! Invariants:
//! 1. A call gets its config and its host under one lock, so a host that is added during a
//!    reload either has the new settings or is among those that the reload changes.
//! 2. Reloads take turns, so the layers end up with the settings of the config that is current.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    ClientConfig,
    failure::OutageSigns,
    host::{Host, HostMeters, metered},
    hosts::Hosts,
};
use crate::{
    Key,
    admission::WaiterRegistry,
    call::Mistakes,
    layer::{BreakerLayer, Metered, MonitorLayer, RateLimitLayer},
    snapshot::{ExecutorSnapshot, LayerSnapshot},
    telemetry::{DEFAULT_NAME, Kind, Meter},
    time::Moment,
    util::Mutex,
};

/// The breaker opens once nothing has succeeded for this long. Most restarts are over sooner.
const MIN_OUTAGE: Duration = Duration::from_secs(10);

/// An outage also takes this many failures, which is more than the attempts of one call.
const MIN_OUTAGE_FAILURES: u32 = 10;

/// The time between probes. It does not grow, so that a host is used again soon after it is back.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Shared {
    pub(super) name: Arc<str>,
    pub(super) monitor: MonitorLayer,
    pub(super) deadline_meter: Meter,
    pub(super) retry_meter: Meter,
    pub(super) timeout_meter: Meter,
    pub(super) host_meters: HostMeters,
    pub(super) backing_off: Arc<WaiterRegistry>,
    pub(super) breaker: Arc<BreakerLayer<OutageSigns>>,
    pub(super) mistakes: Arc<Mistakes>,
    unfinished: AtomicUsize,
    current: Mutex<Current>,
    reloading: Mutex<()>,
}

struct Current {
    config: ClientConfig,
    hosts: Hosts,
}

/// Counts a call as unfinished until it is dropped.
pub(super) struct Unfinished<'a>(&'a AtomicUsize);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Shared {
    pub(super) fn new(name: String, config: ClientConfig) -> Self {
        let name = Arc::<str>::from(name);
        let meter = |kind| Meter::new(kind, Some(Arc::clone(&name))).built();
        let breaker = BreakerLayer::new()
            .per_key()
            .min_outage(MIN_OUTAGE)
            .min_calls(MIN_OUTAGE_FAILURES)
            .probe_every(PROBE_INTERVAL)
            .judged_by(OutageSigns);
        Self {
            monitor: MonitorLayer::new().named(&*name),
            deadline_meter: meter(Kind::Deadline),
            retry_meter: meter(Kind::Retry),
            timeout_meter: meter(Kind::Timeout),
            host_meters: HostMeters::new(&name),
            backing_off: WaiterRegistry::new(),
            breaker: metered(breaker, &meter(Kind::Breaker)),
            mistakes: Arc::new(Mistakes::of(Some(Arc::clone(&name)))),
            unfinished: AtomicUsize::new(0),
            current: Mutex::new(Current { config, hosts: Hosts::new() }),
            reloading: Mutex::new(()),
            name,
        }
    }

    /// Prepares a rate limit of the user's. It takes the policy's name unless it has one.
    pub(super) fn adopt(&self, mut layer: RateLimitLayer) -> Arc<RateLimitLayer> {
        if layer.meter().name() == DEFAULT_NAME {
            layer = layer.named(&*self.name);
        }
        let meter = layer.meter().built();
        metered(layer, &meter)
    }

    pub(super) fn config(&self) -> ClientConfig {
        self.current.lock().config.clone()
    }

    /// Returns what a new call needs.
    pub(super) fn begin_call(
        &self,
        key: &Key,
        now: Moment,
    ) -> (ClientConfig, Arc<Host>, Unfinished<'_>) {
        let Current { config, hosts } = &mut *self.current.lock();
        let host = hosts.get(key, now, || Host::new(config, &self.host_meters));
        self.unfinished.fetch_add(1, Relaxed);
        (config.clone(), host, Unfinished(&self.unfinished))
    }

    pub(super) fn reload(&self, config: ClientConfig) {
        let _turn = self.reloading.lock();
        let hosts = {
            let mut current = self.current.lock();
            current.config = config.clone();
            current.hosts.all()
        };
        // This wakes waiting calls, so it is done without the lock that new calls need.
        for (_, host) in hosts {
            host.reload(&config);
        }
    }

    /// Lists the layers in which calls can wait, outermost first.
    pub(super) fn snapshot(&self, own_rate_limit: Option<&RateLimitLayer>) -> ExecutorSnapshot {
        let hosts = self.current.lock().hosts.all();
        let of_hosts = |meter: &Meter, part: fn(&Host) -> Option<LayerSnapshot>| {
            let mut sum = LayerSnapshot::of(meter.kind_label(), meter.name().into(), None);
            sum.queued = Some(0);
            for (key, host) in &hosts {
                if let Some(part) = part(host) {
                    sum.add_part(key, &part);
                    // A limit is one host's, so it can be shown only if there is no other.
                    sum.limit = part.limit.filter(|_| hosts.len() == 1);
                }
            }
            sum
        };
        let retry_kind = self.retry_meter.kind_label();
        let meters = &self.host_meters;
        let mut layers = vec![
            LayerSnapshot::of(retry_kind, Arc::clone(&self.name), Some(&*self.backing_off)),
            of_hosts(&meters.retry_queue, |host| Some(host.retry_queue.get()?.snapshot())),
            of_hosts(&meters.limit, |host| Some(host.limit.snapshot())),
            self.breaker.snapshot(),
        ];
        match own_rate_limit {
            Some(rate_limit) => layers.extend([
                of_hosts(&meters.pacer, |host| Some(host.pacer_without_ceiling.get()?.snapshot())),
                rate_limit.snapshot(),
            ]),
            None => layers.push(of_hosts(&meters.pacer, |host| Some(host.pacer.snapshot()))),
        }
        let unfinished = self.unfinished.load(Relaxed);
        ExecutorSnapshot { name: Arc::clone(&self.name), unfinished, layers }
    }
}
