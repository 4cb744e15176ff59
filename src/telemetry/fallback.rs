//! The gauge that says whether a shared quota is on its fallback.

use std::sync::Arc;

use super::{
    names::Metric,
    recorder::{Instrument, VERSIONS},
    registration_lock::RegistrationLock,
};

/// Keeps the gauge of one quota at 1, until it is dropped.
pub(crate) struct FallbackGauge(Vec<Instrument>);

impl FallbackGauge {
    /// Sets the gauge to 0, so that a dashboard has the series before the first outage.
    pub(crate) fn announce(quota: &Arc<str>) {
        drop(Self::register(quota));
    }

    pub(crate) fn raise(quota: &Arc<str>) -> Self {
        let gauge = Self::register(quota);
        gauge.keep_alive();
        gauge
    }

    /// Sets the gauge to 1 again, since an exporter may drop a series that is idle.
    pub(crate) fn keep_alive(&self) {
        self.set(1.0);
    }

    fn register(quota: &Arc<str>) -> Self {
        let versions = VERSIONS.iter().filter(|version| (version.find)().is_some());
        let instruments = versions.filter_map(|version| {
            (version.register)(Metric::QuotaFallback, [None; 2], quota, &RegistrationLock::take())
        });
        Self(instruments.collect())
    }

    fn set(&self, value: f64) {
        self.0.iter().for_each(|instrument| instrument.set(value));
    }
}

impl Drop for FallbackGauge {
    fn drop(&mut self) {
        self.set(0.0);
    }
}
