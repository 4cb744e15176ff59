//! What the clones of a server policy share: the limits, and the settings that are current.
//!
//! Invariants:
//! 1. A request reads the settings once, so it never sees one part of an old config and one of a new.
//!    The limits themselves outlive a reload, which changes their numbers one after another.
//! 2. Reloads take turns, so the limits end up with the numbers of the config that is current.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

use super::{ServerConfig, settings::Settings, slots::Slots};
#[cfg(feature = "redis")]
use crate::layer::SharedQuota;
use crate::{
    layer::MonitorLayer,
    snapshot::ExecutorSnapshot,
    telemetry::{Kind, Meter},
    util::{Mutex, emit},
};

pub(super) struct Shared {
    pub(super) name: Arc<str>,
    pub(super) monitor: MonitorLayer,
    pub(super) deadline_meter: Meter,
    pub(super) slots: Slots,
    settings: ArcSwap<Settings>,
    /// Is locked for the whole of a reload.
    store: Mutex<TokenStore>,
}

/// Where the rate limits keep their tokens.
enum TokenStore {
    Local,
    #[cfg(feature = "redis")]
    Redis(Box<SharedQuota>),
}

impl Shared {
    pub(super) fn new(name: String, config: ServerConfig) -> Self {
        let name = Arc::<str>::from(name);
        Self {
            monitor: MonitorLayer::new().named(&*name),
            deadline_meter: Meter::new(Kind::Deadline, Some(Arc::clone(&name))).built(),
            slots: Slots::new(&name, &config),
            settings: ArcSwap::from_pointee(Settings::new(&name, config, None)),
            store: Mutex::new(TokenStore::Local),
            name,
        }
    }

    #[inline]
    pub(super) fn settings(&self) -> Guard<Arc<Settings>> {
        self.settings.load()
    }

    pub(super) fn reload(&self, config: ServerConfig) {
        let store = self.store.lock();
        self.slots.reload(&config);
        let settings = Settings::new(&self.name, config, Some(&self.settings()));
        store.apply_to(&settings);
        // An empty file is a valid config, and is what a reader sees while the file is being written.
        let lifts_rates = self.settings().config.rate.is_some() && settings.config.rate.is_none();
        self.settings.store(Arc::new(settings));
        drop(store);
        if lifts_rates {
            emit!(
                warn,
                executor = &*self.name,
                "the reloaded config has no `rate`, so clients have no rate limit now"
            );
        }
    }

    #[cfg(feature = "redis")]
    #[track_caller]
    pub(super) fn share(&self, quota: SharedQuota) {
        let mut store = self.store.lock();
        assert!(
            matches!(*store, TokenStore::Local),
            "this policy, or a clone of it, is shared already"
        );
        *store = TokenStore::Redis(Box::new(quota));
        store.apply_to(&self.settings());
    }

    pub(super) fn snapshot(&self) -> ExecutorSnapshot {
        let mut layers = Vec::from_iter(self.settings().rates().map(|rate| rate.snapshot()));
        layers.push(self.slots.snapshot());
        let counts = layers.iter().flat_map(|layer| [layer.running, layer.queued]);
        ExecutorSnapshot {
            name: Arc::clone(&self.name),
            unfinished: counts.flatten().sum(),
            layers,
        }
    }
}

impl TokenStore {
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    fn apply_to(&self, settings: &Settings) {
        match self {
            Self::Local => {}
            #[cfg(feature = "redis")]
            Self::Redis(quota) => settings.rates().for_each(|rate| rate.share(quota)),
        }
    }
}
