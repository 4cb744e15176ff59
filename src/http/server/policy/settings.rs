//! One config, with the rate limits that it asks for.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use http::request::Parts;

use super::{Plan, PlanOf, ServerConfig, rate::ClientRate};
use crate::util::emit;

pub(super) struct Settings {
    pub(super) config: ServerConfig,
    name: Arc<str>,
    /// The limit of the clients that have no plan.
    rate: Option<Arc<ClientRate>>,
    /// A plan with no limit has `None`.
    plans: BTreeMap<String, Option<Arc<ClientRate>>>,
    has_warned_of_plans: AtomicBool,
}

impl Settings {
    /// Takes over the rate limits of the `old` settings that are still needed, with what their clients
    /// have spent, and changes them to the new numbers.
    pub(super) fn new(name: &Arc<str>, config: ServerConfig, old: Option<&Self>) -> Self {
        let rate_for = |label: Arc<str>, plan: &Plan, old: Option<&Arc<ClientRate>>| {
            let rate = plan.rate?;
            let limit = old.cloned().unwrap_or_else(|| Arc::new(ClientRate::new(label)));
            limit.set(rate, plan.burst);
            Some(limit)
        };
        let old_rate = old.and_then(|old| old.rate.as_ref());
        let rate = rate_for(Arc::clone(name), &config.without_plan(), old_rate);
        let plans = BTreeMap::from_iter(config.plans.iter().map(|(plan_name, plan)| {
            let old_rate = old.and_then(|old| old.plans.get(plan_name)?.as_ref());
            (plan_name.clone(), rate_for(format!("{name}.{plan_name}").into(), plan, old_rate))
        }));
        Self { config, name: Arc::clone(name), rate, plans, has_warned_of_plans: false.into() }
    }

    pub(super) fn rates(&self) -> impl Iterator<Item = &Arc<ClientRate>> {
        self.rate.iter().chain(self.plans.values().flatten())
    }

    /// Returns the rate limit for a request that has a key.
    #[inline]
    pub(super) fn rate_for(
        &self,
        request: &Parts,
        plan_of: Option<&PlanOf>,
    ) -> Option<&Arc<ClientRate>> {
        let Some(plan_of) = plan_of else {
            if !self.plans.is_empty() {
                self.warn_of_unused_plans();
            }
            return self.rate.as_ref();
        };
        let Some(plan) = plan_of(request) else { return self.rate.as_ref() };
        match self.plans.get(&plan) {
            Some(rate) => rate.as_ref(),
            None => {
                self.warn_of_unknown_plan(&plan);
                self.rate.as_ref()
            }
        }
    }

    #[cold]
    fn warn_of_unused_plans(&self) {
        if !self.has_warned_of_plans.swap(true, Relaxed) {
            emit!(
                warn,
                executor = &*self.name,
                mistake = "unused_plans",
                "the config has `plans`, but no request gets one; call `plan` on the policy before \
                 you give it to the router"
            );
        }
    }

    #[cold]
    fn warn_of_unknown_plan(&self, plan: &str) {
        if !self.has_warned_of_plans.swap(true, Relaxed) {
            emit!(
                warn,
                executor = &*self.name,
                mistake = "unknown_plan",
                plan,
                known = ?self.plans.keys(),
                "a request has a plan that the config lacks, so it gets the config's own `rate`; add \
                 it to `plans`, or return `None` for it"
            );
        }
    }
}
